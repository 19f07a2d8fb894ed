import cvxpy as cp
import numpy as np
import pytest
from maths_helpers import mrt_state, turn_of
from random_networks import networks

from cobeam_maths.methods import pricing
from cobeam_maths.outage.rayleigh import gains, rates, split_column, split_table, user_rate
from cobeam_maths.utility import mean_rate

pytestmark = pytest.mark.filterwarnings("error")


def prices_for(station, T, beta):
    return pricing.log_prices(*split_table(T), 1.0, 0.1, beta)[..., station]


def answer(row, station, V, T, prices, beta, **more):
    turn = turn_of(row, station, V, T, 1.0, 0.1, beta, **more)
    move = pricing.best_answer(turn, row, station, np.array(prices))
    return move.beam, move.certified


@pytest.mark.parametrize("beta", [0.0, 1.0, 5.0])
def test_a_price_is_the_slope_of_the_utility(beta):
    column, step = np.array([3.0, 20.0, 0.5]), np.array([1e-6, 0, 0])
    slope = (user_rate(column - step, 1, 0.2) - user_rate(column + step, 1, 0.2)) / 2e-6
    expected = 0.3 * user_rate(column, 1, 0.2) ** -beta * slope
    assert np.exp(pricing.log_prices(*split_column(column, 1), 0.3, 0.2, beta)[0]) == pytest.approx(
        expected
    )


def test_prices_stay_finite():
    columns = np.array([[0.0, 0.0], [1e9, 1e-9], [0.0, 1e9]])
    found = pricing.log_prices(*split_column(columns, 1), 0.5, 0.1, 128.0)
    assert np.isfinite(found).all() and np.exp(found[0, 0]) == 0


@pytest.mark.parametrize("kind", ["paper", "diagonal"])
@pytest.mark.parametrize("beta", [0.0, 1.0])
def test_a_turn_is_a_vector_as_good_as_the_relaxation(kind, beta):
    Q = networks(1, 4, 3, 20, kind=kind, seed=2)[0]
    beams, T = mrt_state(Q)
    logs = prices_for(0, T, beta)
    V, certified = answer(Q[0], 0, beams[0, :, None], T, logs, beta)
    W = cp.Variable((3, 3), hermitian=True)
    t = cp.hstack([cp.real(cp.trace(W @ link)) for link in Q[0]])
    rate = cp.log1p((2 ** user_rate(T[:, 0], 0, 0.1) - 1) / T[0, 0] * t[0]) / np.log(2)
    profit = (cp.log(rate) if beta else rate) - np.exp(logs[1:]) @ t[1:]
    limits = [W >> 0, cp.real(cp.trace(W)) <= 1]
    optimum = cp.Problem(cp.Maximize(profit), limits).solve("CLARABEL", tol_feas=1e-7)
    W.value = V @ V.conj().T
    assert certified and V.shape == (3, 1)
    assert profit.value == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("beta", [0.0, 0.1, 0.5, 1.0, 2.0])
def test_undamped_turns_are_monotone_up_to_the_harmonic_mean(beta):
    kinds = ["paper", "diagonal", "spread"]
    Q = np.concatenate([networks(4, 5, 3, db, kind=k) for db in (-10, 20, 70) for k in kinds])
    beams, T = mrt_state(Q)
    for k in list(range(5)) * 4:
        before = mean_rate(rates(T, 0.1), np.ones(5), beta)
        logs = prices_for(k, T, beta)
        V, done = answer(Q[:, k], k, beams[:, k, :, None], T, logs, beta)
        beams[:, k], T[:, k] = V[..., 0], gains(Q[:, k], V)
        assert done.all()
        assert (mean_rate(rates(T, 0.1), np.ones(5), beta) >= before * (1 - 1e-7)).all()


@pytest.mark.parametrize("beta", [0.0, 1.0])
def test_a_silent_station_with_no_neighbours_recovers(beta):
    row = networks(1, 1, 4)[0, 0]
    V, certified = answer(row, 0, np.zeros((4, 1)), np.array([[0.0, 0], [2, 0]]), [0.0], beta)
    assert certified and gains(row, V) == pytest.approx(10, rel=1e-6)


def test_caution_shortens_the_step():
    turn = np.ones((2, 1, 1)), 0, np.ones((1, 1)), np.eye(2), [0.0, 5.0], 0.0
    found = [abs(answer(*turn, caution=caution)[0][0, 0]) for caution in range(3)]
    assert found == pytest.approx([0, 0.5, 0.75], abs=1e-3)
