"""Format 2: several users a station, listed links, `rest` and direct rays."""

import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from channel_files import TWO_CELLS, gaussian
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from typer.testing import CliRunner

from cobeam.cli.main import app
from cobeam_base.errors import InputError
from scenarios.opening import generate, load, save_scenario
from scenarios.rows import read_row
from scenarios.scenario import Scenario
from scenarios.spec import build_row
from scenarios.summary import summarise

FORMATS = Path(__file__).parents[1] / "formats"
RAY = np.array([1, 1j])
GAINS = np.array([4, 3, 0.5, 0.25, 2])
SMALL = {
    "Q": GAINS[:, None, None] * (np.eye(2) + np.outer(RAY, RAY.conj())),
    "mean": np.sqrt(GAINS)[:, None] * RAY,
    "link_station": [0, 0, 0, 1, 1],
    "link_user": [0, 1, 2, 1, 2],
    "serving": [0, 0, 1],
    "rest": [0.3, 0, 0.1],
    "noise": [0.1, 0.2, 0.3],
    "power": [2, 1],
}


def small(**changes):
    return Scenario(**SMALL | changes)


def ring(stations):
    """Each user hears its own station and the next."""
    users = np.repeat(np.arange(stations), 2)
    heard = (users + np.tile([0, 1], stations)) % stations
    Q = np.tile([1, 0.1], stations)[:, None, None] * np.eye(2)
    return Scenario(Q, link_station=heard, link_user=users, rest=0.01)


def test_links_are_sorted_and_a_missing_direct_link_is_zero():
    order = [4, 2, 0, 3]
    keys = ("Q", "mean", "link_station", "link_user")
    scenario = small(**{key: np.array(SMALL[key])[order] for key in keys})
    assert scenario.link_user.tolist() == SMALL["link_user"]
    assert_allclose(scenario.Q[..., 0, 0], [[8, 0, 1], [0, 0.5, 4]])
    assert_allclose(scenario.mean[..., 0] ** 2, [[4, 0, 0.5], [0, 0.25, 2]])
    assert "user 1" in scenario.warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link_user": None}, "go together"),
        ({"link_user": [0, 1, 1, 1, 2]}, "station 0 to user 1 is listed twice"),
        ({"link_user": [0, 1, 3, 1, 2]}, "user 3"),
        ({"link_user": [0, 1, 2]}, "link_user 3"),
        ({"link_user": [0, 1, 2, 1, 1.5]}, "whole number"),
        ({"link_station": [1, 1, 1, 2, 2], "link_user": [1, 2, 3, 2, 3]}, "from 0, not from 1"),
        ({"serving": [0, 0, -1]}, r"serving\[2\]"),
        ({"serving": [0, 0, 10**8]}, "stations are too many"),
        ({"rest": -90}, "not dBm"),
        ({"mean": SMALL["mean"].conj()}, "station 0 to user 0.*direct ray"),
        ({"mean": SMALL["mean"][:4]}, "mean has shape"),
        ({"mean": SMALL["mean"] * np.nan}, "NaN"),
        ({"Q": SMALL["Q"] * [[[1]], [[1]], [[1]], [[-1]], [[1]]]}, "station 1 to user 1"),
        ({"Q": np.ones((2, 3, 2, 2))}, "keep_links"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        small(**changes)


def test_a_dense_Q_needs_serving_unless_it_is_square():
    with pytest.raises(InputError, match="Give serving"):
        Scenario(small().Q)
    with pytest.raises(InputError, match="from 0 to 1"):
        Scenario(small().Q, serving=[1, 1, 2])


def test_defaults_spelt_out_change_neither_digest_nor_file(tmp_path):
    spelt = Scenario(
        TWO_CELLS.reshape(4, 2, 2),
        link_station=[0, 0, 1, 1],
        link_user=[0, 1, 0, 1],
        serving=[0, 1],
        rest=0,
        mean=np.zeros((4, 2)),
    )
    assert spelt.digest == Scenario(TWO_CELLS).digest
    save_scenario(spelt, tmp_path / "s.npz")
    assert not np.load(tmp_path / "s.npz").keys() & {"serving", "link_user", "rest", "mean"}


def test_the_released_networks_keep_their_digests():
    # Printed by release 504c871. A generated digest would depend on the machine's BLAS.
    assert load(FORMATS / "scenario-1.npz").digest == "8d9611714740948d"


def test_the_digest_follows_the_new_arrays():
    base = small()
    changes = [{"rest": 0.2}, {"mean": None}, {"serving": [0, 1, 1]}, {"Q": 2 * base.Q}]
    assert len({base.digest, *(replace(base, **change).digest for change in changes)}) == 5
    assert replace(base, name="other", bandwidth_hz=1e6).digest == base.digest


def test_keep_links_keeps_the_server_and_bounds_the_others():
    h = gaussian(5, 7, 3, 2)
    serving = [4, 0, 0, 1, 2, 3, 3]
    full = Scenario(h @ h.conj().mT, power=[1, 2, 3, 4, 5], serving=serving)
    sparse = full.keep_links(2)
    strength = np.einsum("kjaa->kj", full.Q).real * full.power[:, None]
    strength[serving, range(7)] = 0
    for user in range(7):
        heard = sparse.link_station[sparse.link_user == user]
        assert set(heard) == {serving[user], strength[:, user].argmax()}
    dropped = np.linalg.norm(full.Q - sparse.Q, 2, axis=(2, 3))
    assert_allclose(sparse.rest, full.power @ dropped)
    assert_allclose(sparse.keep_links(1).rest, full.keep_links(1).rest)
    assert full.keep_links(5) is full


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize("antennas", [1, [2, 3, 2]])
@pytest.mark.parametrize("keep", [2, 3])
def test_saving_loses_nothing(tmp_path, suffix, antennas, keep):
    saved = generate("hex", rings=0, antennas=antennas, users_per_cell=2, keep_links=keep)
    saved = replace(saved, mean=saved.Q[..., 0] / np.sqrt(saved.Q[..., :1, 0].real + 1e-6))
    save_scenario(saved, tmp_path / f"s{suffix}")
    read = load(tmp_path / f"s{suffix}")
    assert (read.digest, read.name, read.bandwidth_hz) == (saved.digest, saved.name, 20e6)
    assert_array_equal(read.layout.user_xy_m, saved.layout.user_xy_m)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".toml"])
def test_format_2_opens(suffix):
    scenario = load(FORMATS / f"scenario-2{suffix}")
    assert (scenario.digest, scenario.bandwidth_hz) == (small().digest, 20e6)
    assert scenario.layout.array_shape == (2, 1, 1)


def test_a_users_own_struct_is_a_scenario(tmp_path):
    savemat(tmp_path / "s.mat", {"net": {key: np.array(v) * 1.0 for key, v in SMALL.items()}})
    assert load(tmp_path / "s.mat").digest == small().digest


def test_arrays_that_an_import_leaves_out_are_named(tmp_path):
    np.savez(tmp_path / "s.npz", Q=TWO_CELLS, noise=1, power=1, rest=5)
    assert load(tmp_path / "s.npz").rest.tolist() == [5, 5]
    scenario = load(tmp_path / "s.npz", axes="user,station,antenna,antenna", convention="transpose")
    assert not scenario.rest.any()
    assert "rest: not used" in scenario.warnings[0]


def test_options_apply_to_a_file_of_format_2():
    path = FORMATS / "scenario-2.npz"
    part = load(path, stations="1,0", users="2,1", power=[3, 4])
    assert_array_equal(part.Q, small().Q[::-1, :0:-1])
    assert (part.serving.tolist(), part.rest.tolist()) == ([0, 1], [0.1 * 3, 0])
    assert load(path, stations=0).users == 2
    added = load(path, loading_db=-10).link_Q - small().link_Q
    assert_allclose(added[:, 0, 0], 0.2 * GAINS * [0, 0, 1, 1, 0])
    assert build_row({"file": path}, Path(), 1)[0].users.tolist() == [1, 2]
    with pytest.raises(InputError, match="its own axes"):
        load(path, preset="sionna")


def test_rest_stays_a_bound_under_more_power_and_loading(tmp_path):
    full = generate(stations=5)
    save_scenario(full.keep_links(2), tmp_path / "s.npz")
    for changes in ({"power": 10}, {"power": [1, 9, 1, 1, 2]}, {"loading_db": -3}):
        needed = generate(stations=5, **changes).Q * (full.keep_links(2).Q == 0)
        power = np.broadcast_to(changes.get("power", 1), 5)
        bound = power @ np.linalg.norm(needed, 2, axis=(2, 3))
        assert (load(tmp_path / "s.npz", **changes).rest >= bound * (1 - 1e-12)).all()
    assert_allclose(replace(small(), power=[1, 0.5]).rest, small().rest / 2)


def test_a_row_counts_rest_as_noise():
    for row in (small().row(1), read_row(FORMATS / "scenario-row-2.npz")):
        assert row.users.tolist() == [1, 2]
        assert_allclose(row.scaled()[:, 0, 0], [0.5 / 0.2, 4 / 0.4])
        assert_allclose(row.scaled_mean()[:, 0] ** 2, [0.25 / 0.2, 2 / 0.4])
        assert_allclose(row.rest / (row.rest + row.noise), [0, 0.25])
    assert (row.start_users.tolist(), row.start_shares.tolist()) == ([2, -1], [0.75, 0.25])


def test_a_station_without_links_has_a_row(tmp_path):
    (tmp_path / "row.npz").write_bytes(small(power=[2, 1, 1]).row(2).to_bytes())
    assert read_row(tmp_path / "row.npz").scaled().shape == (0, 2, 2)


@pytest.mark.parametrize(
    "model", [{"model": "random", "stations": 3}, {"model": "hex", "rings": 0}]
)
def test_generators_serve_several_users(model):
    scenario = generate(**model, users_per_cell=4)
    assert scenario.serving.tolist() == [0] * 4 + [1] * 4 + [2] * 4
    strength = np.einsum("kjaa->kj", scenario.Q).real
    assert_array_equal(strength.argmax(axis=0), scenario.serving)


def test_nothing_on_the_sparse_path_is_quadratic(tmp_path):
    tracemalloc.start()
    save_scenario(replace(ring(5000), power=2), tmp_path / "s.npz")
    scenario = load(tmp_path / "s.npz", loading_db=-30)
    summary = summarise(scenario)
    assert scenario.keep_links(1).row(4999).users.tolist() == [4999]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5000**2  # under a byte for each pair
    assert [user["interferer"] for user in summary["users"][-2:]] == [4999, 0]
    with pytest.raises(InputError, match="too many for a dense Q"):
        _ = scenario.Q


def test_show_gives_percentiles_past_a_dozen_users(tmp_path):
    save_scenario(replace(ring(101), noise=10 ** -(np.arange(101) / 100)), tmp_path / "s.npz")
    lines = CliRunner().invoke(app, ["scenario", "show", str(tmp_path / "s.npz")]).stdout
    assert "202 listed links" in lines
    snr_db = {line.split()[0]: line.split()[2] for line in lines.splitlines()[3:]}
    assert (snr_db["5%"], snr_db["50%"], len(snr_db)) == ("0.5", "5.0", 7)
    done = CliRunner().invoke(app, ["scenario", "show", str(FORMATS / "scenario-2.npz"), "--json"])
    assert [user["station"] for user in json.loads(done.stdout)["users"]] == [0, 0, 1]
