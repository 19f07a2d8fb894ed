from dataclasses import replace

import numpy as np
import pytest
from channel_files import Q0, TWO_CELLS, gaussian, load_plain
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.stats import binomtest
from typer.testing import CliRunner

import cobeam
from cobeam.checking import fading
from cobeam.checking.verification import verify
from cobeam.cli.main import app
from cobeam_base.errors import InputError
from scenarios.opening import generate
from scenarios.scenario import Scenario


def solve(scenario, **settings):
    return cobeam.run(scenario, **{"utility": "geometric", "in_process": True, **settings})


@pytest.fixture(scope="module")
def network():
    outage = [0.02, 0.1, 0.3]
    scenario = generate("hex", rings=0, antennas=[2, 4, 3], outage=outage, power=[1, 20, 5])
    return scenario, solve(scenario)


def with_beams(result, beams):
    return replace(result, slots=[result.slots[0]._replace(beams=beams)])


def test_true_promises_pass_and_are_tight(network):
    scenario, result = network
    found = verify(scenario, result)
    assert found.ok and not found.warnings
    assert ((found.outage_low < scenario.outage) & (scenario.outage < found.outage_high)).all()
    assert_allclose(found.supported, result.rates, rtol=0.03)


def test_users_are_measured_alike_in_groups(network, monkeypatch):
    monkeypatch.setattr(fading, "ENTRIES", 40_000)
    assert_allclose(verify(*network, draws=20_000).outage, network[0].outage, rtol=0.2)


def test_an_inflated_rate_and_excess_power_fail(network):
    scenario, result = network
    assert verify(scenario, replace(result, rates=result.rates * [1, 1.05, 1])).broken == (1,)
    loud = result.beams * np.sqrt(1.001 * scenario.power[2] / result.power[2])
    found = verify(scenario, with_beams(result, np.vstack([result.beams[:2], loud[2]])))
    assert found.over_power == (2,) and not found.ok


def test_the_interval_is_exact_and_shared_among_the_users(network):
    found = verify(*network, draws=1000)
    exact = binomtest(round(found.outage[1] * 1000), 1000).proportion_ci(1 - 1e-3 / 3)
    assert_allclose([found.outage_low[1], found.outage_high[1]], exact)


def test_tdma_has_no_interference():
    scenario = generate(stations=3, eta=1)
    result = solve(scenario, algorithm="tdma")
    assert_allclose(verify(scenario, result).outage, 0.1, atol=0.005)
    eigenvalues, vectors = np.linalg.eigh(scenario.Q)
    L = vectors * np.sqrt(eigenvalues / 2)[:, :, None]
    h = gaussian(3, 3, 20_000, 8) @ L.swapaxes(2, 3)
    found = verify(scenario, result, samples=h, convention="hermitian")
    assert_allclose(found.outage, 0.1, atol=0.01)


def test_results_that_do_not_fit(network):
    scenario, result = network
    assert "another scenario" in verify(replace(scenario, outage=0.5), result).warnings[0]
    with pytest.raises(InputError, match="3 beams of 4 antennas"):
        verify(generate(), result)
    with pytest.raises(InputError, match="no beam for station 1"):
        verify(scenario, with_beams(result, result.beams * [[1], [np.nan], [1]]))
    with pytest.raises(InputError, match="convention"):
        verify(scenario, result, samples=gaussian(3, 3, 9, 4))
    with pytest.raises(InputError, match="none are given"):
        verify(scenario, result, preset="sionna")


def test_samples_are_counted_as_they_are():
    scenario = Scenario(np.ones((1, 1, 1, 1)))
    result = replace(solve(scenario), rates=np.array([np.log2(1 + 25.5)]))
    h = np.sqrt([*range(1, 101), np.nan]).reshape(1, 1, -1, 1)
    found = verify(scenario, result, samples=h, convention="transpose")
    assert (found.draws[0], found.outage[0], found.broken) == (100, 0.25, (0,))
    assert found.supported[0] == pytest.approx(np.log2(1 + 11))


def test_beam_error_fills_a_null_by_its_variance():
    # Station 0 nulls user 1 exactly. With errors it leaks |h|² |Σ ±w e|², of mean 2 · 0.01 · ½.
    own, cross = np.array([1, 1]), np.array([1, -1])
    h = np.array([[own, cross], [0 * own, own]])[:, :, None].astype(complex)
    scenario = Scenario(h.swapaxes(2, 3) @ h, noise=1e-9)
    result = solve(scenario, algorithm="mrt")
    found = verify(scenario, result, samples=h, convention="hermitian", beam_error_db=-20)
    assert 2 ** found.supported[1] - 1 == pytest.approx(2 / (0.01 * np.log(10)), rel=0.03)
    # Rayleigh links add the ratio of two exponentials: P(SINR < x) ≈ 1 − E[1 / (1 + x t / 200)].
    t = np.random.default_rng(0).exponential(size=200_000)
    threshold = 2 ** verify(scenario, result, beam_error_db=-20).supported[1] - 1
    assert 1 - np.mean(1 / (1 + threshold * t / 200)) == pytest.approx(0.1, abs=0.006)


@pytest.mark.parametrize("solver", ["fast", "clarabel", "ecos"])
@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
def test_q0_gives_gain_3_through_each_solver(solver, precision):
    if solver != "fast":
        pytest.importorskip(solver)
    result = solve(Scenario(Q0.astype(precision)[None, None]), solver=solver)
    assert result.beams[0].conj() @ Q0 @ result.beams[0] == pytest.approx(3, rel=1e-5)
    assert not result.warnings


def test_absent_links_are_solved():
    Q = TWO_CELLS.copy()
    Q[0, 1] = Q[1, 1] = 0
    result = solve(Scenario(Q))
    assert result.rates[0] > 0 == result.rates[1]
    assert any("user 1" in text for text in result.warnings)
    assert verify(Scenario(Q), result).ok


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".csv", ".json"])
def test_exported_beams_work_on_the_original_samples(tmp_path, suffix):
    h = gaussian(2, 2, 4)
    np.save(tmp_path / "h.npy", h)
    axes = "station,user,antenna"
    scenario = load_plain(tmp_path / "h.npy", axes=axes, convention="transpose", noise=1e-4)
    result, path = solve(scenario, algorithm="zf"), tmp_path / f"beams{suffix}"
    result.save(path)
    w = cobeam.evaluate(scenario, path).beams
    if suffix in (".mat", ".npz"):
        assert np.array_equal((loadmat if suffix == ".mat" else np.load)(path)["beams"], w)
    received = abs(np.einsum("kja,ka->kj", h, w)) ** 2
    assert received[0, 1] + received[1, 0] < 1e-12
    assert_allclose(np.log2(1 - np.log(0.9) * received.diagonal() / 1e-4), result.rates)


def test_a_split_in_time_exposes_a_user_who_moves(tmp_path):
    # User 1 drifts out of the directions in which station 0 has learnt to keep quiet.
    h = gaussian(2, 2, 4, 16, 50)
    angles = np.linspace(0.2, 0.8, 16)
    h[0, 1] = 10 * h[0, 1, 0] * np.exp(1j * np.pi * np.outer(np.arange(4), angles))[..., None]
    np.save(tmp_path / "h.npy", h)
    reading = {"axes": "station,user,antenna,time,subcarrier", "convention": "transpose"}
    outage = {}
    for axis in ("time", "subcarrier"):
        options = {**reading, "hold_out": 0.5, "hold_out_axis": axis}
        scenario = load_plain(tmp_path / "h.npy", **options, noise=0.01)
        found = verify(scenario, solve(scenario), samples=tmp_path / "h.npy", **options)
        outage[axis] = found.outage[1], found.ok
    assert outage["time"][0] > 0.3 and not outage["time"][1]
    assert outage["subcarrier"][0] < 0.15 and outage["subcarrier"][1]


def test_munichs_plain_estimate_fails_on_a_split_in_time_but_not_on_a_random_half(shared_data):
    path = shared_data / "munich_sionna_rt.npy"
    options = {"preset": "sionna-rt", "hold_out": 0.5}
    scenario = load_plain(path, **options, power_dbm=30, noise_dbm=-92)
    in_time = verify(scenario, solve(scenario), samples=path, **options)
    assert in_time.outage.max() > 0.3 and not in_time.ok
    h = np.load(path).astype(complex)[:, 0].reshape(4, 4, 8, -1).transpose(1, 0, 3, 2)
    fitted, held = np.split(np.random.default_rng(0).permutation(h, axis=2), 2, axis=2)
    scenario = replace(scenario, Q=fitted.conj().swapaxes(2, 3) @ fitted / fitted.shape[2])
    at_random = verify(scenario, solve(scenario), samples=held, convention="transpose")
    assert at_random.outage.max() < 0.15 and at_random.ok


def test_beams_in_another_convention_or_unit_are_pointed_out():
    scenario = generate("hex", rings=0, antennas=3)
    beams = solve(scenario, algorithm="mrt").beams

    def warnings(given, network=scenario):
        return " ".join(cobeam.evaluate(network, given).warnings)

    assert not warnings(beams)
    assert "conjugated" in warnings(beams.conj())
    assert "unit norm" in warnings(beams / np.sqrt(scenario.power[:, None]))
    lone = Scenario(
        np.eye(3)[:, :, None, None] * np.roll(np.eye(3), 1, 0)[:, None, None] * np.eye(3)
    )
    assert "transposed" in warnings(np.roll(np.eye(3), 1, 0).T, lone)


def test_a_pass_that_shows_nothing_is_warned_of_or_refused(network):
    scenario, result = network
    found = verify(scenario, result, samples=gaussian(3, 3, 600, 4), convention="hermitian")
    assert "same units" in found.warnings[0]
    deployed = replace(result, scenario="", failure="station 1 was lost")
    other, cut_short = verify(replace(scenario, outage=0.5), deployed, draws=100).warnings
    assert "another scenario" in other and "station 1 was lost" in cut_short
    assert not verify(scenario, replace(result, rates=result.rates * np.nan), draws=100).ok


def test_too_few_channels_are_no_pass(tmp_path):
    scenario = Scenario(np.ones((1, 1, 1, 1)))
    result, h = solve(scenario, algorithm="mrt"), np.ones((1, 1, 30, 1))
    reading = {"convention": "hermitian"}
    for failures, verdict in ((0, "inconclusive"), (6, "inconclusive"), (20, "broken")):
        h[0, 0, :failures] = 0
        found = verify(scenario, result, samples=h, **reading)
        assert (found.verdict, found.ok, found.to_dict()["verdict"]) == (verdict, False, verdict)
    h[0, 0, 6:] = 1
    compared = cobeam.compare(scenario, "mrt", in_process=True, samples=h, reading=reading)
    assert compared.rows()[0]["promise_kept"] is None

    cobeam.save_scenario(scenario, tmp_path / "s.npz")
    for rates, draws, status in ((1, 5000, 0), (1, 30, 3), (2, 5000, 1)):
        replace(result, rates=rates * result.rates).save(tmp_path / "r.json")
        words = ["verify", f"{tmp_path}/s.npz", f"{tmp_path}/r.json", "--draws", str(draws)]
        outcome = CliRunner().invoke(app, words)
        assert (outcome.exit_code, "INCONCLUSIVE" in outcome.stdout) == (status, status == 3)


@pytest.mark.parametrize(("target", "verdict"), [(5e-4, "passed"), (1e-7, "inconclusive")])
def test_each_user_gets_the_draws_that_its_target_needs(target, verdict):
    scenario = Scenario(np.eye(3)[..., None, None], outage=[0.1, target, 0.1]).keep_links(1)
    found = verify(scenario, solve(scenario, algorithm="mrt"))
    assert found.draws.tolist() == [100_000, min(200 / target, 5e6), 100_000]
    assert found.verdict == verdict and found.undecided == (() if found.ok else (1,))
