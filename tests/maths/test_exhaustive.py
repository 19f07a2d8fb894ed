import math

import numpy as np
import pytest
from random_networks import networks

from cobeam_maths import exhaustive
from cobeam_maths.outage.rayleigh import gain_table, rates
from cobeam_maths.utility import mean_rate

pytestmark = pytest.mark.filterwarnings("error")


def random_rates(Q):
    """The rates of many random pairs of beams, half of the beams at full power."""
    rng = np.random.default_rng(0)
    beams = rng.standard_normal((40_000, 2, 2 * Q.shape[-1])).view(complex)
    beams *= np.minimum(rng.uniform(0, 2, (40_000, 2, 1)), 1) / np.linalg.norm(
        beams, axis=-1, keepdims=True
    )
    return rates(gain_table(Q, beams), [0.1, 0.2])


@pytest.mark.parametrize(
    ("antennas", "rank", "kind"),
    [(1, None, "paper"), (2, None, "paper"), (2, 1, "paper"), (2, None, "diagonal")],
)
def test_no_random_beams_beat_the_search_or_the_boundary(antennas, rank, kind):
    Q = networks(1, 2, antennas, 15, 0.7, rank, kind, seed=4)[0]
    sampled, boundary = random_rates(Q), exhaustive.pareto(Q, [0.1, 0.2])
    assert (np.diff(boundary, axis=0) * [1, -1] > 0).all()
    for beta in (0.0, 1.0, math.inf):
        beams, found = exhaustive.search(Q, [0.4, 0.6], [0.1, 0.2], beta)
        best, rival, edge = (
            mean_rate(r, [0.4, 0.6], beta).max() for r in (found, sampled, boundary)
        )
        assert np.linalg.norm(beams, axis=-1).max() <= 1 + 1e-12
        assert best >= rival * (1 - 1e-5)
        assert edge == pytest.approx(best, rel=5e-3)


def test_absent_links():
    Q = networks(2, 2, 3)
    Q[:, 0, 1] = Q[:, 1, 0] = Q[1, 1, 1] = 0
    alone = np.log2(1 - 10 * np.log(0.9))
    found = exhaustive.search(Q, [1, 1], 0.1, 1.0)[1]
    assert found == pytest.approx(np.array([[alone, alone], [alone, 0]]))
