"""No rounding lifts a promise above the true rate, and no run returns less than its start."""

import math
from fractions import Fraction

import numpy as np
import pytest
from maths_helpers import solve
from random_networks import networks

import cobeam
from bs_agent.continuous import ContinuousStation, FedRow, Publication
from cobeam.running.run import prepare
from cobeam_maths import baselines, slots
from cobeam_maths.methods.registry import EQUAL_SLOTS, METHODS
from cobeam_maths.network import Network
from cobeam_maths.outage import rayleigh, rician
from protocol.messages import decode

exact = np.frompyfunc(Fraction, 1, 1)


def exact_gain(Q, beam):
    """wᴴ Q w of the stored numbers, in rational arithmetic."""
    form = exact(np.block([[Q.real, -Q.imag], [Q.imag, Q.real]]))
    w = exact(np.r_[beam.real, beam.imag])
    return max(float(w @ form @ w), 0.0)


def true_rates(Q, beams, noise=1.0):
    T = [[exact_gain(link, beam) for link in row] for row, beam in zip(Q, beams, strict=True)]
    return rayleigh.rates(np.array(T) / noise, 0.1)


def nulling(snr_db, seed):
    """A network of rank-one links, and zero-forcing beams for it."""
    Q = networks(1, 3, 4, snr_db, 1.0, rank=1, seed=seed)[0]
    return Q, np.array([baselines.zf(Q[k], k)[0] for k in range(3)])


def test_safe_gains_bracket_the_exact_ones_where_plain_gains_do_not():
    understated = 0
    for seed in range(10):
        Q, beams = nulling(150, seed)
        for row, beam in zip(Q, beams, strict=True):
            true = [exact_gain(link, beam) for link in row]
            low, high = (rayleigh.safe_gains(row, beam[:, None], own) for own in (True, False))
            assert (low <= true).all() and (true <= high).all()
            understated += np.count_nonzero(rayleigh.gains(row, beam[:, None]) < np.array(true) / 2)
    assert understated > 0


def test_a_continuous_station_never_understates_how_much_it_disturbs():
    for seed in range(10):
        Q, beams = nulling(150, seed)
        job, rows, _ = prepare(cobeam.Scenario(Q=Q, noise=1.0), "sca", None, {})
        published = Publication(1, [slots.Transmission(1.0, 0, beams[0], 0.0)])
        fed = FedRow(rows[0], b"row", 0.0)
        station = ContinuousStation(job, None, fed, "a:1", published=published)
        status = decode(station.start(0.0)[-1].frame)
        assert (np.array(status.gains) >= [exact_gain(link, beams[0]) for link in rows[0].Q]).all()


ONE_SLOT = [name for name, one in METHODS.items() if not one.schedules_users]


# The hub's maths refuses links above 138 dB.
@pytest.mark.parametrize(
    ("algorithm", "snr_db"),
    [(name, db) for name in ONE_SLOT for db in (100, 150, 200) if name != EQUAL_SLOTS or db < 138],
)
def test_a_batch_keeps_its_promises_at_any_snr(algorithm, snr_db):
    Q = networks(3, 3, 4, snr_db, 1.0, rank=1)
    starts = 2 if "starts" in METHODS[algorithm].options else 1  # the second is zero forcing
    for network, outcome in zip(Q, solve(Q, algorithm, max_rounds=1, starts=starts), strict=True):
        assert (outcome.rates <= true_rates(network, outcome.beams)).all()
        assert outcome.utility > 0


@pytest.mark.parametrize("algorithm", ["zf", "slnr"])
def test_stations_and_evaluate_keep_their_promises_at_150_db(algorithm):
    for seed in range(4):
        scenario = cobeam.Scenario(nulling(10, seed)[0], noise=3e-14, power=3.0)
        result = cobeam.run(scenario, algorithm=algorithm, in_process=True)
        true = true_rates(scenario.Q, result.beams, 3e-14)
        assert (result.rates <= true).all() and (result.rates > 0.8 * true).all()
        assert (cobeam.evaluate(scenario, result.beams).rates <= true).all()


def test_rician_promises_hold_at_150_db():
    for seed in range(4):
        Q, beams = nulling(150, seed)
        values, vectors = np.linalg.eigh(Q)
        mean = vectors[..., -1] * np.sqrt(0.9 * values[..., -1:])
        slot = slots.Slot(1.0, np.arange(3), beams, np.zeros(3))
        links = Q.reshape(9, 4, 4)
        promised = slots.rate_slot(
            slot, Network.complete(3), links, 0.1, mean=mean.reshape(9, 4)
        ).rates
        for user in range(3):
            order = [user, *(k for k in range(3) if k != user)]
            whole = np.array([exact_gain(Q[k, user], beams[k]) for k in order])
            steady = abs(np.vecdot(mean[order, user], beams[order])) ** 2
            assert 0 < promised[user] <= rician.rates(steady, np.maximum(whole - steady, 0), 0.1)


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "parallel-pricing", "central"])
def test_max_min_gives_rates_in_the_ratio_of_the_weights(algorithm):
    Q = networks(2, 3, 2, 10, 1.0)
    weights = np.array([10, 1, 1])
    for outcome, best in zip(
        solve(Q, algorithm, math.inf, weights), solve(Q, "hub", math.inf, weights), strict=True
    ):
        assert outcome.utility == pytest.approx(4 * min(outcome.rates / weights))
        assert outcome.rates == pytest.approx(outcome.utility * weights / 4, rel=0.06)
        assert best.rates == pytest.approx(best.utility * weights / 4, rel=0.01)
        assert best.utility > 0.99 * outcome.utility > outcome.history[0]


@pytest.mark.parametrize("beta", [0.0, 1.0, 1000.0, math.inf])
@pytest.mark.parametrize("algorithm", ["sca", "parallel-pricing", "central-pricing"])
def test_no_run_returns_less_than_its_start(algorithm, beta):
    Q = networks(6, 3, 1, 30, 1.0) * np.random.default_rng(0).uniform(0.97, 1, (6, 3, 3, 1, 1))
    weights = [100, 1, 1]
    runs = solve(Q, algorithm, beta, weights, max_rounds=8)
    for network, outcome, start in zip(Q, runs, solve(Q, "mrt", beta, weights), strict=True):
        assert outcome.utility >= start.utility
        assert outcome.rates == pytest.approx(true_rates(network, outcome.beams))
