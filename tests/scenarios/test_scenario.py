import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from channel_files import Q0, TWO_CELLS, gaussian

from cobeam_base.errors import InputError
from scenarios.generators.random import random_covariances
from scenarios.generators.registry import RandomOptions
from scenarios.opening import example, generate, load, save_scenario
from scenarios.rows import read_row
from scenarios.scenario import Scenario

FORMATS = Path(__file__).parents[1] / "formats"


def with_link(matrix):
    Q = TWO_CELLS.copy()
    Q[1, 0] = matrix
    return Q


@pytest.mark.parametrize("scale", [1, 1e-13])
@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        ([[1, 2], [2, 1]], "positive semidefinite"),
        ([[1, 1j], [1j, 1]], "Hermitian"),
        ([[1, np.nan], [0, 1]], "NaN"),
    ],
)
def test_a_bad_link_is_named_at_any_scale(matrix, fault, scale):
    with pytest.raises(InputError, match=f"station 1 to user 0.*{fault}"):
        Scenario(with_link(matrix) * scale)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": -92}, "not dBm"),
        ({"power": [1, 2, 3]}, "power has shape"),
        ({"power": "high"}, "real numbers"),
        ({"outage": 10}, "give 0.1"),
        ({"outage": [0.1, 0]}, "user 1"),
        ({"weights": [1, -1]}, r"weights\[1\]"),
        ({"weights": [0, 0]}, "weights"),
        ({"antennas": 3}, "from 1 to 2"),
        ({"antennas": [1, 2]}, "station 0 only 1"),
        ({"noise": 1e-200}, "units"),
        ({"links": [{"between": object()}]}, "links"),
        ({"links": [{"between": [0, 99]}]}, r"links\[0\].*station from 0 to 1"),
        ({"links": [{"between": [0, 1], "delay": 5}]}, "Did you mean delay_ms"),
        ({"links": [{"between": [0, 1], "profile": "fiber"}]}, "Did you mean fibre"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        Scenario(TWO_CELLS, **settings)


def test_single_precision_is_mended_once_and_for_all():
    h = gaussian(3, 3, 8)
    h[0, :, 5:] = 0
    rounded = (h[..., :, None] * h[..., None, :].conj()).astype(np.complex64)
    assert np.linalg.eigvalsh(rounded.astype(complex)).min() < -1e-9
    scenario = Scenario(rounded, weights=[1, 2, 4], antennas=[5, 8, 8])
    assert np.linalg.eigvalsh(scenario.Q).min() > -1e-13
    assert np.array_equal(scenario.Q, scenario.Q.conj().swapaxes(2, 3))
    np.testing.assert_allclose(scenario.Q, rounded, atol=1e-5)
    assert replace(scenario).digest == scenario.digest
    assert not scenario.warnings


def test_the_callers_array_is_neither_changed_nor_shared():
    Q = TWO_CELLS.copy()
    scenario = Scenario(Q)
    Q[:] = 0
    assert np.array_equal(scenario.Q, TWO_CELLS)


def test_warnings_follow_the_settings():
    Q = TWO_CELLS.copy()
    Q[1, 1] = 0
    assert [(one.code, one.nodes) for one in Scenario(Q).caveats] == [("zero-direct-link", (1,))]
    faint = Scenario(TWO_CELLS * 1e-13)
    assert "-122 dB" in faint.warnings[0]
    assert not replace(faint, noise=1e-13).warnings
    assert "138 dB" in Scenario(TWO_CELLS, noise=1e-13).warnings[0]


def test_the_digest_follows_all_that_affects_the_rates():
    base = Scenario(TWO_CELLS)
    changes = [{"noise": 2}, {"power": 2}, {"outage": 0.2}, {"weights": [1, 2]}, {"Q": 2 * base.Q}]
    assert len({base.digest, *(replace(base, **change).digest for change in changes)}) == 6
    assert replace(base, name="other").digest == base.digest


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("antennas", [[2, 3, 4], 1])
def test_saving_loses_nothing(tmp_path, suffix, antennas):
    links = [{"between": [0, "coordinator"], "profile": "dsl"}]
    saved = generate("hex", rings=0, antennas=antennas, weights=[1, 2, 7], links=links, name="Köln")
    save_scenario(saved, tmp_path / f"s{suffix}")
    read = load(tmp_path / f"s{suffix}")
    assert (read.digest, read.name, read.links) == (saved.digest, "Köln", tuple(links))
    assert np.array_equal(read.layout.user_xy_m, saved.layout.user_xy_m)


def test_picking_stations_picks_their_settings(tmp_path):
    whole = generate("hex", rings=0, antennas=[2, 3, 4], power=[1, 2, 3], outage=[0.1, 0.2, 0.3])
    save_scenario(whole, tmp_path / "s.npz")
    part = load(tmp_path / "s.npz", stations="2,0")
    assert np.array_equal(part.Q[0, 1], whole.Q[2, 0])
    assert (list(part.power), list(part.outage), list(part.antennas)) == (
        [3, 1],
        [0.3, 0.1],
        [4, 2],
    )
    assert list(part.layout.azimuth_deg) == [270, 30]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".toml"])
def test_format_1_opens(suffix):
    scenario = load(FORMATS / f"scenario-1{suffix}")
    assert np.array_equal(scenario.Q, TWO_CELLS)
    assert (list(scenario.noise), list(scenario.power)) == ([0.1, 0.2], [2, 2])
    assert scenario.links == ({"between": [0, 1], "profile": "dsl"},)


def test_row_format_1_opens():
    row = read_row(FORMATS / "scenario-row-1.npz")
    assert (row.station, row.power) == (1, 2)
    np.testing.assert_allclose(row.scaled()[1], 2 * Q0 * 2 / 0.2)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_format_3_opens_with_what_its_samples_showed(suffix):
    scenario, row = load(FORMATS / f"scenario-3{suffix}"), read_row(FORMATS / "scenario-row-3.npz")
    assert (list(scenario.sample_count), list(scenario.spread)) == ([48, 50], [0.125, 0.5])
    assert (row.sample_count, row.spread, row.basis) == (48, 0.5, "unsettled")
    assert scenario.per_antenna.tolist() == [True, False] and row.per_antenna
    assert not load(FORMATS / f"scenario-2{suffix}").per_antenna.any()
    assert load(FORMATS / f"scenario-2{suffix}").basis == "model"


def test_a_later_format_is_refused(tmp_path):
    np.savez(tmp_path / "s.npz", Q=TWO_CELLS, scenario_format=4)
    with pytest.raises(InputError, match="Update"):
        load(tmp_path / "s.npz")


def test_only_the_newest_formats_are_written(tmp_path):
    save_scenario(Scenario(TWO_CELLS), tmp_path / "s.npz")
    (tmp_path / "row.npz").write_bytes(Scenario(TWO_CELLS).row(0).to_bytes())
    assert np.load(tmp_path / "s.npz")["scenario_format"] == 3
    assert np.load(tmp_path / "row.npz")["row_format"] == 3


def test_a_damaged_part_is_refused_by_its_path(tmp_path):
    about = '{"name": "a", "links": [{"between": [0, 1]}, 7]}'
    np.savez(tmp_path / "s.npz", **dict(np.load(FORMATS / "scenario-1.npz")) | {"about": about})
    with pytest.raises(InputError, match=r"about.*links\[1\]"):
        load(tmp_path / "s.npz")
    np.savez(tmp_path / "r.npz", **dict(np.load(FORMATS / "scenario-row-2.npz")) | {"rest": "a"})
    with pytest.raises(InputError, match="rest must be"):
        read_row(tmp_path / "r.npz")


def test_a_row_is_cut_to_its_antennas_and_is_no_scenario(tmp_path):
    scenario = generate("hex", rings=0, antennas=[2, 3, 4])
    (tmp_path / "row.npz").write_bytes(replace(scenario.row(1), start=np.ones(3)).to_bytes())
    row = read_row(tmp_path / "row.npz")
    assert np.array_equal(row.Q, scenario.Q[1, :, :3, :3])
    assert list(row.start) == [1, 1, 1]
    with pytest.raises(InputError, match="one station's file"):
        load(tmp_path / "row.npz")
    with pytest.raises(InputError, match="not one station's file"):
        read_row(FORMATS / "scenario-1.npz")


def test_the_random_model_is_the_papers():
    scenario = generate(stations=3, antennas=6, snr_db=20, eta=0.25, rank=2, seed=(4, 1))
    np.testing.assert_allclose(np.linalg.eigvalsh(scenario.Q)[..., -1], 0.25 + 0.75 * np.eye(3))
    assert (np.linalg.matrix_rank(scenario.Q, tol=1e-9) == 2).all()
    np.testing.assert_allclose(scenario.noise, 0.01)
    (other,) = random_covariances(RandomOptions(antennas=6, stations=3, eta=0.5, rank=2), [[4, 1]])
    np.testing.assert_allclose(other[0], scenario.Q[0] * np.array([1, 2, 2])[:, None, None])
    assert example().digest == generate().digest


def test_npz_and_generators_load_neither_scipy_nor_h5py():
    code = (
        "import sys; from scenarios.opening import load, generate;"
        f"load({str(FORMATS / 'scenario-1.npz')!r}); generate('hex', rings=0);"
        "assert not {'scipy', 'h5py'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
