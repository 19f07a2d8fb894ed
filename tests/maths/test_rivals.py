"""slnr, zf-subspace and wmmse."""

import numpy as np
import pytest
import scipy.linalg
from maths_helpers import assert_monotone, mean_utility, scaled, solve
from random_networks import networks

import cobeam
from cobeam_base.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")


def test_slnr_is_the_top_generalised_eigenvector():
    Q = networks(1, 3, 4, 20)
    top = scipy.linalg.eigh(Q[0, 1, 1], np.eye(4) + Q[0, 1, 0] + Q[0, 1, 2])[1][:, -1]
    assert abs(np.vdot(top, solve(Q, "slnr")[0].beams[1])) == pytest.approx(np.linalg.norm(top))


@pytest.mark.parametrize(
    ("leakage", "antenna"),
    [([0, 0, 0, 0], 0), ([96, 3, 1, 0], 1), ([90, 6, 4, 0], 2), ([28, 26, 24, 22], 3)],
)
def test_zf_subspace_nulls_95_percent_of_the_leakage_but_never_all(leakage, antenna):
    Q = np.zeros((1, 2, 2, 5, 5))  # the fifth antenna is padding
    Q[0, :, :] = np.diag([4, 3, 2, 1, 0])
    Q[0, 0, 1] = np.diag([*leakage, 0])
    assert abs(solve(Q, "zf-subspace")[0].beams[0]) == pytest.approx(np.eye(5)[antenna])


def test_wmmse_is_monotone_and_within_the_power_limit():
    kinds = [(None, "paper"), (1, "paper"), (None, "diagonal"), (None, "spread")]
    Q = np.concatenate(
        [networks(3, 4, 3, db, 0.8, *kind) for db in (-10, 20, 70) for kind in kinds]
    )
    Q[0, 1, 1] = Q[1] = 0
    for outcome in solve(Q, "wmmse", weights=[1, 2, 3, 4], tolerance=0, max_rounds=25):
        assert_monotone(outcome.history, slack=1e-8)
        assert np.linalg.norm(outcome.beams, axis=-1).max() <= 1 + 1e-12


def test_wmmse_ends_where_pricing_cannot_improve():
    Q = networks(4, 3, 4, 0)
    ends = solve(Q, "wmmse", tolerance=1e-8, max_rounds=500)
    again = solve(Q, "pricing", start=[outcome.beams for outcome in ends], max_rounds=1)
    assert mean_utility(again) == pytest.approx(mean_utility(ends), rel=1e-5)


def test_wmmse_refuses_other_utilities():
    with pytest.raises(InputError, match="only the sum utility"):
        cobeam.run(algorithm="wmmse", utility="geometric", in_process=True)


def test_the_figures_of_an_independent_prototype():
    """A separate NumPy version gave 0.189, 0.233 and 0.276 in 15 rounds on these draws."""
    draws = [cobeam.generate(stations=6, seed=seed) for seed in range(20)]
    Q = np.array([scaled(one.Q, one.power, one.noise) for one in draws])
    runs = [solve(Q, algorithm, stop_on="utility") for algorithm in ("mrt", "slnr", "wmmse")]
    assert [mean_utility(run) for run in runs] == pytest.approx([0.189, 0.233, 0.276], abs=6e-4)
    assert np.mean([outcome.rounds for outcome in runs[2]]) == pytest.approx(15, abs=0.5)
