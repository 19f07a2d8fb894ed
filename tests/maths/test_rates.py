import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from maths_helpers import mrt_state
from random_networks import networks

from cobeam_base.errors import InputError
from cobeam_maths.outage.rayleigh import gains, rates, user_rate
from cobeam_maths.utility import beta_of, mean_rate

pytestmark = pytest.mark.filterwarnings("error")


def test_the_measured_outage_at_the_rate_is_the_target():
    Q = networks(1, 3, 4, rank=2)[0]
    beams, T = mrt_state(Q)
    targets = np.array([0.02, 0.1, 0.6])
    values, vectors = np.linalg.eigh(Q)
    white = np.random.default_rng(1).standard_normal((3, 3, 4, 200_000)).view(complex) / 2**0.5
    h = vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ white
    heard = abs(np.einsum("kjas,ka->skj", h.conj(), beams)) ** 2
    own = heard.diagonal(0, 1, 2)
    measured = (np.log2(1 + own / (1 + heard.sum(1) - own)) < rates(T, targets)).mean(0)
    assert (abs(measured - targets) < 4 * np.sqrt(targets * (1 - targets) / 1e5)).all()


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.lists(st.just(0.0) | st.floats(-9, 9).map(lambda x: 10**x), min_size=0, max_size=6),
    st.floats(-6, 9),
    st.floats(1e-6, 0.999),
)
def test_a_rate_is_tight_and_never_above_the_truth(cross, log_own, outage):
    own = 10**log_own

    def outage_at(rate):
        xi = ((Decimal(rate) * Decimal(2).ln()).exp() - 1) / Decimal(own)
        return 1 - (-xi).exp() / math.prod(1 + xi * Decimal(gain) for gain in cross)

    rate = float(user_rate([own, *cross], 0, outage))
    with localcontext(prec=60):
        assert outage_at(rate) <= Decimal(outage) <= outage_at(rate * (1 + 1e-9))


def test_gains_are_traces_and_a_column_gives_the_same_rate():
    Q = networks(2, 3, 4)
    V = np.random.default_rng(0).standard_normal((2, 4, 4)).view(complex)
    expected = np.einsum("bjxy,byx->bj", Q[:, 1], V @ V.conj().mT).real
    assert gains(Q[:, 1], V) == pytest.approx(expected)
    T = mrt_state(Q)[1]
    assert user_rate(T[:, :, 2], 2, 0.3) == pytest.approx(rates(T, [0.1, 0.2, 0.3])[:, 2])


@pytest.mark.parametrize(
    ("beta", "expected"),
    [(0, 2.5), (0.5, 2.25), (1, 2), (1 + 1e-12, 2), (2, 1.6), (1e9, 1), (math.inf, 1)],
)
def test_means_ignore_users_without_weight(beta, expected):
    assert mean_rate([1, 4, 0], [3, 3, 0], beta) == pytest.approx(expected)


@pytest.mark.parametrize(("beta", "expected"), [(0, 2), (0.5, 1), (1, 0), (9, 0), (math.inf, 0)])
def test_means_of_zero_rates(beta, expected):
    assert mean_rate([[0, 4], [0, 0]], [1, 1], beta) == pytest.approx([expected, 0])
    assert mean_rate([1, 4], [0, 0], beta) == 0


def test_utilities_by_name_or_number():
    names = ["sum", "geometric", "harmonic", "max-min", "0.5", 3]
    assert [beta_of(name) for name in names] == [0, 1, 2, math.inf, 0.5, 3]
    for bad in ["best", -1, "nan", None, True]:
        with pytest.raises(InputError, match="max-min"):
            beta_of(bad)
