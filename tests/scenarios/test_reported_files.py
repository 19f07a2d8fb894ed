"""Small files of the kinds that users' tools write, against the values stated with them."""

import numpy as np
import pytest
from channel_files import Q0, load_plain
from numpy.testing import assert_allclose

from cobeam_base.errors import InputError
from scenarios.opening import generate
from scenarios.readers.hosts import read_hosts
from scenarios.scenario import top_snr

P = np.array([[1, 0.5j], [-0.5j, 0.5]])
SAMPLES = {"axes": "sample,antenna", "convention": "transpose"}
PATHS = ["deepmimo_paths_0.npy", "deepmimo_paths_1.npy"]
INSTANTS = ["deepmimo_time_0.npy", "deepmimo_time_1.npy"]


@pytest.fixture
def cases(shared_data):
    if not (shared_data.parent / "cases").is_dir():
        pytest.skip("the folder of cases is not here")
    return shared_data.parent / "cases"


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("pandas-header.csv", SAMPLES, 1e-10 * P),
        ("index-column.csv", SAMPLES, P),
        ("pandas-default.csv", SAMPLES, P),
        ("hash-header.csv", {"convention": "hermitian"}, Q0),
        ("id-columns.csv", {"convention": "transpose"}, [[1, 0.01], [0.01, 1]]),
        ("signed-subcarriers.csv", {"convention": "transpose"}, P),
        ("parts-on-last-axis.npy", SAMPLES | {"axes": "sample,antenna,complex"}, P),
        ("parts-in-two-arrays.mat", SAMPLES, P),
        ("parts-in-records.npy", SAMPLES, P),
    ],
)
def test_channels(cases, name, options, expected):
    assert_allclose(load_plain(cases / name, **options).Q.squeeze(), expected)


def test_a_blocked_link(cases):
    Q = load_plain(
        cases / "blocked-link.mat",
        variable="DeepMIMO_dataset.user.channel",
        axes="station,user,rx-antenna,antenna,path",
        convention="transpose",
        users="0,2",
    ).Q
    assert_allclose(Q, np.multiply.outer([[1, 0], [1, 1]], [[2, 1j], [-1j, 1]]))


def test_parts_filler_and_absent_paths(cases):
    def read(name, axes, **options):
        return load_plain(cases / name, axes=axes, convention="transpose", **options)

    parts = read("parts-real-imag.h5", "complex,sample,antenna", variable="H*")
    assert parts.Q[0, 0, 0, 1] == pytest.approx(-0.011 + 0.887j, abs=1e-3)
    filled = read("null-carriers.npy", "time,subcarrier,antenna", noise=1e3)
    assert 10 * np.log10(top_snr(filled)) == pytest.approx([19.9], abs=0.05)
    paths = read("nan-paths.npy", "station,user,antenna,path")
    assert_allclose(np.einsum("laa->l", paths.link_Q), [6.566, 0.200, 0.701, 2.749], atol=1e-3)


def test_one_station_of_deepmimo_at_several_instants(cases):
    path = cases / "deepmimo-one-station-times.npy"
    read = load_plain(path, preset="deepmimo", subcarriers=512, serving="0,0")
    assert_allclose(np.einsum("kjaa->kj", read.Q), [[1989.4, 2089.7]], atol=0.05)


@pytest.mark.parametrize(
    ("name", "azimuth_deg"), [("east-of-north", [0, 180]), ("planner", [90, 330, 210] * 2)]
)
def test_compass_angles(cases, name, azimuth_deg):
    layout = generate("hex", sites=cases / f"{name}.csv", antennas=1).layout
    assert layout.azimuth_deg.tolist() == azimuth_deg


def test_sites(cases):
    def layout(name):
        return generate("hex", sites=cases / f"sites-{name}.csv", antennas=1).layout

    assert len(layout("hash-header").azimuth_deg) == 6
    assert layout("km").station_xy_m.max() == 12_500
    assert layout("compass").azimuth_deg.tolist() == [90, 150]
    assert len(layout("bearing").azimuth_deg) == 3
    with pytest.raises(InputError, match="degrees"):
        layout("degrees")


def test_hosts_and_a_windows_path(cases):
    assert read_hosts(cases / "hosts.txt") == (["127.0.0.1", "127.0.0.2"], [])
    with pytest.raises(InputError, match="backslash"):
        load_plain(cases / "backslash.toml")


@pytest.mark.parametrize(
    ("names", "options", "snr_db"),
    [
        (PATHS, {"preset": "deepmimo-paths"}, [28.6, 28.4]),
        (INSTANTS, {"preset": "deepmimo", "subcarriers": 512}, [28.7, 28.5]),
        (["sionna_rt_taps.npy"], {"preset": "sionna-rt-taps"}, [59.9, 58.2]),
        (["sionna_rt_cfr_pair.npy"], {"preset": "sionna-rt"}, [59.9, 58.2]),
        (["quadriga_uma.mat"], {"preset": "quadriga"}, [11.9, 16.6]),
    ],
)
def test_producers_own_output(shared_data, names, options, snr_db):
    read = load_plain(
        [shared_data / name for name in names], power_dbm=30, noise_dbm=-92, **options
    )
    assert_allclose(10 * np.log10(top_snr(read)), snr_db, atol=0.05)
    assert not any("preset" in warning for warning in read.warnings)


@pytest.mark.parametrize(
    ("names", "options", "right"),
    [
        (PATHS, {"preset": "deepmimo", "subcarriers": 512}, "deepmimo-paths"),
        (["sionna_rt_taps.npy"], {"preset": "sionna-rt"}, "sionna-rt-taps"),
        (["sionna_rt_taps.npy"], {"preset": "sionna-rt-cir"}, "sionna-rt-taps"),
    ],
)
def test_the_wrong_preset_names_the_right_one(shared_data, names, options, right):
    assert right in load_plain([shared_data / name for name in names], **options).warnings[0]


def test_two_carriers(shared_data):
    path, options = (
        shared_data / "quadriga_two_carriers.mat",
        {"preset": "quadriga", "users": "0,1"},
    )
    with pytest.raises(InputError, match="select='carrier=0'"):
        load_plain(path, **options)
    low, high = (load_plain(path, **options, select={"carrier": n}) for n in (0, 1))
    assert low.stations == high.stations == 2
    assert (top_snr(low) > 10 * top_snr(high)).all()  # 2.6 against 28 GHz
