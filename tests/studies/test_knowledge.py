"""Sweeps in which methods see estimated covariances, and are scored on the true ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat
from studies import small, swept

import cobeam


def channels(scenario, count, rng):
    """(K, J, count, Nt), drawn without cobeam."""
    ray = np.zeros(scenario.Q.shape[:3]) if scenario.mean is None else scenario.mean
    scattered = scenario.Q - ray[..., :, None] * ray[..., None, :].conj()
    scale = np.einsum("kjaa->kj", scenario.Q).real[..., None, None] * np.eye(ray.shape[-1])
    root = np.linalg.cholesky(scattered + 1e-12 * scale)
    shape = (*ray.shape[:2], count, ray.shape[-1])
    z = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
    return z @ root.mT + ray[:, :, None] * np.exp(2j * np.pi * rng.random((*shape[:3], 1)))


def monte_carlo(scenario, slots, count, rng):
    """The worst outage, and each user's delivered rate."""
    h, worst, delivered = channels(scenario, count, rng), 0, np.zeros(scenario.users)
    for slot in slots:
        power = abs(np.einsum("kjna,ka->kjn", h.conj(), slot.beams)) ** 2
        for station in np.flatnonzero(slot.rates):
            user, rate = slot.users[station], slot.rates[station]
            others = 0 if slot.in_turn else np.delete(power[:, user], station, 0).sum(0)
            failed = np.mean(power[station, user] < (2**rate - 1) * (others + scenario.noise[user]))
            worst = max(worst, failed)
            delivered[user] += slot.air_time * rate * (1 - failed)
    return worst, delivered


def test_the_true_outage_of_plain_estimates_agrees_with_an_independent_monte_carlo(tmp_path):
    """The test draws its own samples, estimates, beams' rates and channels."""
    network, rng = cobeam.generate(stations=3, antennas=3, seed=5), np.random.default_rng(0)
    grid = {"samples": [4, 16, 64], "algorithm": ["mrt"]}
    study = {"draws": 80, "run": {"estimate": "plain"}, "grid": grid}
    table = swept(study, tmp_path, scenarios=lambda seed: network).table
    for samples, rows in table.groupby("samples"):
        found = []
        for _ in range(80):
            h = channels(network, samples, rng)
            Q = h.mT @ h.conj() / samples
            beams = np.linalg.eigh(np.einsum("kkab->kab", Q))[1][..., -1]
            slots = cobeam.evaluate(cobeam.Scenario(Q, network.noise), beams).slots
            found.append(monte_carlo(network, slots, 1000, rng)[0])
        error = np.hypot(np.std(found), rows.true_outage.std()) / np.sqrt(80)
        assert abs(rows.true_outage.mean() - np.mean(found)) < 3.5 * error
    assert table.groupby("samples").true_outage.mean().is_monotonic_decreasing


def with_rays(seed):
    base = cobeam.generate(rings=0, antennas=3, users_per_cell=2, model="hex", seed=seed)
    size = np.sqrt(np.einsum("kjaa->kj", base.Q).real)[..., None]
    ray = (
        size * np.random.default_rng(seed).normal(size=(*base.Q.shape[:3], 2)).view(complex)[..., 0]
    )
    return replace(base, Q=base.Q + ray[..., :, None] * ray[..., None, :].conj(), mean=ray)


@pytest.mark.parametrize("networks", [lambda seed: cobeam.generate(seed=seed), with_rays])
def test_each_rows_outage_and_delivered_rate_are_those_of_drawn_channels(tmp_path, networks):
    run = {"samples": 6, "estimate": "plain", "utility": "geometric", "max_rounds": 4}
    grid = {"algorithm": ["pricing", "hub", "tdma"]}
    study = {"draws": 1, "keep_beams": True, "run": run, "grid": grid}
    for row in swept(study, tmp_path, scenarios=networks).table.itertuples():
        worst, rates = monte_carlo(networks(0), row.schedule, 30_000, np.random.default_rng(1))
        assert row.true_outage == pytest.approx(worst, abs=0.012)
        assert row.delivered == pytest.approx(np.exp(np.log(rates).mean()), rel=0.015)


def test_caution_is_the_default_and_perfect_knowledge_fails_as_promised(tmp_path):
    plain = {"name": "plain", "algorithm": "pricing", "estimate": "plain"}
    sweep = swept(small(["pricing", plain], 12, {"samples": [12, "none"]}), tmp_path)
    cautious, trusting, *perfect = sweep.summary().itertuples()
    assert cautious.true_outage < 0.1 < trusting.true_outage
    for row in perfect:
        assert (row.true_outage, row.delivered) == pytest.approx((0.1, 0.9 * row.utility))
    assert "rates-promised" in [caveat.code for caveat in sweep.caveats]
    assert cobeam.plot(sweep, "true_outage").axes[0].get_ylabel().startswith("True outage")


def test_beams_made_elsewhere_see_the_same_estimates_and_get_the_same_scores(tmp_path):
    def mrt(Q):
        return np.linalg.eigh(np.einsum("dkkab->dkab", Q))[1][..., -1]

    study = small(["mrt"], 3, run={"samples": 5})
    swept(study, tmp_path / "out", export_draws=tmp_path)
    exported = np.moveaxis(loadmat(tmp_path / "draws-0.mat")["Q"], -1, 0)
    np.savez(tmp_path / "beams-0.npz", beams=np.moveaxis(mrt(exported), 0, -1))
    beams = {"file": tmp_path, "function": lambda draws: mrt(draws.Q)}
    table = swept(study, tmp_path / "out", beams=beams).table
    for column in ("utility", "true_outage", "delivered"):
        ours, *theirs = table[column].to_numpy().reshape(3, 3)
        np.testing.assert_allclose(theirs, [ours, ours], rtol=1e-9)


def test_stacked_draws_are_the_sweeps_networks():
    study = small(["NotYetTrained"], 3, {"snr_db": [0, 10], "samples": [4000]}, seed=2)
    stacked = cobeam.stack_draws(study, {"snr_db": 10}, seed=7)
    last = cobeam.generate(stations=3, antennas=3, snr_db=10, seed=[7, 2])
    np.testing.assert_array_equal(stacked.true_Q[2], last.Q)
    np.testing.assert_array_equal(stacked.noise, [last.noise] * 3)
    assert 0 < abs(stacked.Q - stacked.true_Q).max() < 0.1
    with pytest.raises(cobeam.InputError, match="several values of snr_db"):
        cobeam.stack_draws(study)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        ({"samples": 0}, "samples must be"),
        ({"samples": 4, "estimate": "plane"}, "Did you mean plain"),
        ({"estimate": "plain"}, "needs samples"),
    ],
)
def test_bad_knowledge_is_refused(tmp_path, run, message):
    with pytest.raises(cobeam.InputError, match=message):
        swept(small(run=run), tmp_path)


def test_a_table_or_a_figure_of_promised_rates_says_that_they_are_promises(tmp_path):
    guessing = {"name": "guess", "algorithm": "mrt", "samples": 4, "estimate": "plain"}
    sweep = swept(small([guessing, "slnr"], 2), tmp_path)
    for text in (sweep.latex(), sweep.latex(kind="paired"), *cobeam.plot(sweep, "rates").notes):
        assert "promise" in text
    assert "promise" in cobeam.plot(sweep, "algorithm").get_suptitle()
    assert "promise" not in cobeam.plot(sweep, "delivered").get_suptitle()
    assert "promise" not in sweep.latex(["delivered", "rounds"]) + sweep.latex(methods="slnr")
