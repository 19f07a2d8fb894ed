"""The best shares of time, against closed forms and general solvers."""

import numpy as np
import pytest
from scipy import optimize

from cobeam_maths.hub.pool import best_shares

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("beta", [0.3, 1, 2, 2.5, 40, np.inf])
def test_users_that_take_turns_get_the_shares_of_the_closed_form(beta):
    alone, weights = np.array([0.02, 1.0, 9.0]), np.array([0.5, 0.2, 0.3])
    expected = weights ** (1 / beta) * alone ** (1 / beta - 1) if beta < np.inf else weights / alone
    found = best_shares(np.diag(alone)[None], weights[None], beta)[0]
    assert found == pytest.approx(expected / expected.sum(), rel=1e-3)


def tables(seed, decades):
    rng = np.random.default_rng(seed)
    rates = rng.random((8, 12, 7)) * (rng.random((8, 12, 7)) < 0.6)
    rates[:, 3], rates[:, 4] = rates[:, 2], 0
    return rates * 10 ** rng.uniform(-decades, 0, (8, 1, 7)), rng.uniform(0.1, 1, (8, 7))


@pytest.mark.parametrize("beta", [0, 0.01, 0.5, 1, 2, 3, 8])
@pytest.mark.parametrize("decades", [0, 4])
def test_no_slot_is_worth_more_than_the_mixture(beta, decades):
    """By concavity, that bounds how far the utility is from its best."""
    rates, weights = tables(1, decades)
    shares = best_shares(rates, weights, beta)
    mixed = np.einsum("bs,bsj->bj", shares, rates)
    prices = weights * np.maximum(mixed, 1e-12) ** -beta
    worth = np.einsum("bsj,bj->bs", rates, prices) / np.vecdot(prices, mixed)[:, None]
    assert worth.max() < 1.001 and not shares[:, 4].any()
    assert shares.sum(1) == pytest.approx(1)


@pytest.mark.parametrize("decades", [0, 6])
def test_max_min_is_the_linear_programme(decades):
    rates, weights = tables(2, decades)
    weights[:, 0] = 0
    mixed = np.einsum("bs,bsj->bj", best_shares(rates, weights, np.inf), rates)
    for table, own, found in zip(rates[:, :, 1:], weights[:, 1:], mixed[:, 1:], strict=True):
        demand = own * min(found / own)
        least_time = optimize.linprog(np.ones(12), -(table / demand).T, -np.ones(6)).fun
        assert least_time == pytest.approx(1, rel=2e-4 if decades else 1e-6)


@pytest.mark.parametrize("beta", [1, np.inf])
def test_a_sliver_of_the_frame_is_kept_only_for_a_user_who_lives_on_it(beta):
    # Slot 0 all but balances the users, so the exact optimum gives slot 1 about 1e-4 of the time.
    rates = np.array([[[1.0, 0.9998], [0.0, 2.0]]])
    assert best_shares(rates, np.ones((1, 2)), beta)[0].tolist() == [1, 0]
    rates = np.array([[[1.0, 0.0], [0.0, 1e5]]])
    assert 0 < best_shares(rates, np.array([[1, 1e-5]]), beta)[0, 1] < 1e-4
