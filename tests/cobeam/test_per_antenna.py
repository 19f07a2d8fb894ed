"""A power limit on each antenna, from the scenario's files to every method and check."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from commands import invoke
from epochs import Epochs
from networks import city_network, paper_network, slot_rates
from scipy.io import savemat
from studies import small, swept

import cobeam
from cobeam_base.errors import InputError
from cobeam_maths.hub import steering
from cobeam_maths.methods.registry import METHODS
from scenarios.rows import read_row

NAMES = [name for name in METHODS if name != "zf"]


def run(scenario, algorithm, **options):
    return cobeam.run(scenario, algorithm=algorithm, in_process=True, **options)


def loads(scenario, result):
    """(K,): the power on each station's busiest antenna, over an equal share of its limit."""
    peaks = np.max([abs(slot.beams) ** 2 for slot in result.slots], axis=(0, 2))
    return peaks * scenario.antennas / scenario.power


def assert_limited_and_true(scenario, result):
    assert (loads(scenario, result)[scenario.per_antenna] <= 1 + 1e-11).all()
    assert result.utility > 0
    for slot in result.slots:
        assert (slot.power <= scenario.power * (1 + 1e-11)).all()
        assert (slot.rates <= slot_rates(scenario, slot) * (1 + 1e-9)).all()


@pytest.mark.parametrize("name", NAMES)
def test_no_method_overloads_an_antenna(name):
    unequal = cobeam.generate("hex", rings=0, antennas=[4, 2, 3])
    for scenario in (
        replace(unequal, per_antenna=[True, True, False]),
        replace(city_network([0, 0, 1, 2], rays=True, antennas=3), per_antenna=True),
    ):
        assert_limited_and_true(scenario, run(scenario, name, max_rounds=3))


@pytest.mark.parametrize("name", ["sca", "central", "parallel-pricing", "zf", "slnr", "tdma"])
def test_the_final_beam_is_scaled_no_further_than_it_must(name):
    scenario = paper_network(rank=1, per_antenna=[True, True, False])
    result = run(scenario, name, utility="geometric")
    assert loads(scenario, result)[:2] == pytest.approx(1) and loads(scenario, result)[2] > 1.1
    assert result.settings["per_antenna"] == [True, True, False]
    assert result.rates == pytest.approx(cobeam.evaluate(scenario, result).rates)
    assert result.mrt_rates == pytest.approx(run(scenario, "mrt").rates)
    assert result.tdma_rates == pytest.approx(run(scenario, "tdma").rates)


@pytest.mark.parametrize("seed", range(4))
def test_the_multipliers_reach_the_semidefinite_optimum(seed):
    paths = np.random.default_rng(seed).normal(size=(3, 6, 4)).view(complex)
    own, *others = row = paths @ paths.conj().mT
    station, _ = steering.Station.of(steering.pack(row), np.array([0]), np.array([0]), 1 / 6)
    (v,) = station.steer(np.array([[0], [0.3], [0.05]]))
    leakage = 0.3 * others[0] + 0.05 * others[1]
    W, peak = cp.Variable((6, 6), hermitian=True), cp.Variable()
    limits = [W >> 0, 6 * cp.real(cp.diag(W)) <= peak, peak + cp.real(cp.trace(leakage @ W)) <= 1]
    best = cp.Problem(cp.Maximize(cp.real(cp.trace(own @ W))), limits).solve(cp.SCS)
    assert abs(v).max() ** 2 == pytest.approx(1 / 6)
    assert (
        0.98 * best < np.vdot(v, own @ v).real / (1 + np.vdot(v, leakage @ v).real) < 1.001 * best
    )


@pytest.mark.parametrize("slots", [1, "auto"])
@pytest.mark.parametrize(
    "h", [None, np.array([3, 1j, -0.5, 0.2])], ids=["uncorrelated", "one path"]
)
def test_a_lone_station_sends_at_the_limit_of_every_antenna(h, slots):
    Q, gain = (np.diag([4, 3, 2, 1]), 2.5) if h is None else (np.outer(h, h.conj()), 4.7**2 / 4)
    result = run(cobeam.Scenario(Q[None, None], power=10, per_antenna=True), "hub", slots=slots)
    assert result.utility == pytest.approx(np.log2(1 - np.log(0.9) * 10 * gain), rel=1e-3)


def test_the_hub_beats_its_own_beams_scaled_down_and_can_start_from_them():
    free = cobeam.generate("uma", rings=0, rayleigh=True, seed=1)
    limited, options = replace(free, per_antenna=True), {"utility": "geometric"}
    loud = run(free, "hub", **options)
    scaled = []
    for slot in loud.slots:
        excess = 8 * (abs(slot.beams) ** 2).max(1) / free.power
        scaled.append(slot._replace(beams=slot.beams / np.sqrt(np.maximum(excess, 1))[:, None]))
    least = cobeam.evaluate(limited, scaled, **options).utility
    for start in (None, loud):
        result = run(limited, "hub", start=start, **options)
        assert_limited_and_true(limited, result)
        assert result.utility > 1.02 * least


class OneAntenna(cobeam.Method):
    """All the power on one antenna, whatever the limit; the beam shows what it read of it."""

    def schedule(self, stations):
        return cobeam.Schedule(round=[cobeam.Phase(self.act, gains="column")])

    def act(self, turn):
        return cobeam.Move(beam=0.9 * np.array([1, turn.antenna_limit / 10, 0, 0]))


class OneShot(OneAntenna):
    def schedule(self, stations):
        return cobeam.Schedule(opening=[cobeam.Phase(self.act)])


@pytest.mark.parametrize("method", [OneAntenna, OneShot])
def test_a_users_method_reads_the_limit_and_is_held_to_it(method):
    scenario = paper_network(per_antenna=[True, False, True])
    result = run(scenario, method)
    assert_limited_and_true(scenario, result)
    assert 10 * result.beams[:, 1] / result.beams[:, 0] == pytest.approx([0.25, 1, 0.25])
    assert loads(scenario, result) == pytest.approx([1, 4 * 0.81, 1])


@pytest.mark.parametrize("name", ["sca", "hub", "sketch"])
def test_real_processes_give_the_beams_of_a_run_in_memory(name):
    scenario = paper_network(2, per_antenna=True)
    result = cobeam.run(scenario, algorithm=name)
    assert_limited_and_true(scenario, result)
    assert np.array_equal(result.rates, run(scenario, name).rates)


def test_the_limits_follow_their_stations_when_one_is_absent():
    epochs = Epochs(paper_network(per_antenna=[False, False, True]), "mrt")
    epochs.kill(0)
    epochs.run(3 * epochs.job.silence_s)
    loud, fitted = (abs(epochs.published[k].transmissions[0].beam).max() ** 2 for k in (1, 2))
    assert fitted == pytest.approx(epochs.scenario.power[2] / 4) and loud > 1.1 * fitted


def test_a_sweeps_rows_are_the_runs_of_the_stations(tmp_path):
    model = {"model": "random", "stations": 3, "antennas": 3, "per_antenna": True}
    options = {"utility": "geometric", "max_rounds": 4}
    names = ["hub", "sketch", "sca", "pricing", "central", "mrt", "tdma"]
    table = swept(small(names, 2, scenario=model, run=options), tmp_path).table
    for row in table[table.draw == 1].itertuples():
        result = run(cobeam.generate(**model, seed=[0, 1]), row.algorithm, **options)
        assert row.values == result.traffic.values
        np.testing.assert_allclose(row.rates, result.rates, rtol=1e-5)


def test_verify_and_evaluate_find_an_overloaded_antenna():
    free = paper_network()
    limited, result = replace(free, per_antenna=[False, True, False]), run(free, "mrt")
    assert cobeam.verify(limited, result, draws=1000).over_power == (1,)
    assert not cobeam.verify(limited, run(limited, "mrt"), draws=1000).over_power
    with pytest.raises(InputError, match=r"station 1 puts .* on one antenna"):
        cobeam.evaluate(limited, result)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_flag_is_stored_and_changes_the_digest(tmp_path, suffix):
    path = tmp_path / f"cells{suffix}"
    shown = invoke("scenario", "new", "--per-antenna", "--out", path)
    assert "4 of 4 stations have a limit on each antenna" in shown
    assert cobeam.load(path).per_antenna.all()
    assert cobeam.load(path, per_antenna=False).digest == cobeam.generate().digest not in shown


def test_a_file_by_hand_and_an_import_take_it(tmp_path):
    arrays = {"Q": paper_network().Q, "noise": 1, "power": 1, "per_antenna": [True, False, False]}
    np.savez(tmp_path / "hand.npz", **arrays)
    savemat(tmp_path / "hand.mat", arrays)
    for name in ("hand.npz", "hand.mat"):
        assert cobeam.load(tmp_path / name, stations=[1, 0]).per_antenna.tolist() == [False, True]
    np.save(tmp_path / "h.npy", np.random.default_rng(0).normal(size=(2, 2, 40, 3)))
    words = ["scenario", "import", tmp_path / "h.npy", "--axes", "station,user,sample,antenna"]
    words += ["--power", 1, "--noise", 1, "--convention", "hermitian", "--per-antenna"]
    invoke(*words, "--out", tmp_path / "all.npz")
    invoke(*words, "--row", 1, "--out", tmp_path / "row.npz")
    assert cobeam.load(tmp_path / "all.npz").per_antenna.all()
    assert read_row(tmp_path / "row.npz").per_antenna is True


@pytest.mark.parametrize("value", ["yes", 0.25, [True, False], [[1], [0, 1], [1]]])
def test_a_flag_that_is_none_is_refused(value):
    with pytest.raises(InputError, match="per_antenna"):
        paper_network(per_antenna=value)
