"""The outer loop, against its identity and against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cobeam.tracking.adaptation import OuterLoop, Packets


def alone(sinr, promised=1.0):
    return Packets(np.zeros(1, int), np.ones(1), np.array([promised]), np.array(sinr)[:, None])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 2**32),
    step_db=st.floats(0.01, 0.125),
    delay=st.integers(0, 50),
    spread_db=st.floats(0, 80),
    blocked=st.floats(0, 1),
)
def test_failures_and_the_offset_obey_the_identity(seed, step_db, delay, spread_db, blocked):
    """failures = ε n − o / Δ, on any channel, for steps too small to reach the offset's limit."""
    rng = np.random.default_rng(seed)
    target = rng.uniform(0.001, 0.9, 3)
    loop, failures, count = OuterLoop(target, step_db, delay), np.zeros(3), np.zeros(3)
    for _ in range(4):
        packets, frames = rng.integers(0, 7), rng.integers(0, 40)
        user = rng.integers(0, 3, packets)
        sinr = 10 ** (spread_db * rng.normal(size=(frames, packets)) / 10)
        sinr[rng.random(sinr.shape) < blocked] = 0
        sinr[(rng.random((frames, 3)) < 0.1)[:, user]] = np.nan
        tally = loop.send(Packets(user, *rng.uniform(0.01, 1, (2, packets)), sinr))
        failures, count = failures + tally.failures, count + tally.acknowledgements
    assert_allclose(failures, target * count - loop.offset_db / step_db, atol=1e-9)


@pytest.mark.parametrize("error_db", [-15, 0, 15])
def test_a_wrong_promise_is_moved_to_the_true_quantile(error_db):
    sinr = 100 * np.random.default_rng(0).exponential(size=6000)
    quantile = -100 * np.log(0.9)
    loop = OuterLoop(np.array([0.1]), 0.2, 8)
    loop.send(alone(sinr[:2000], quantile * 10 ** (error_db / 10)))
    tally = loop.send(alone(sinr[2000:], quantile * 10 ** (error_db / 10)))
    assert tally.outage == pytest.approx(0.1, abs=0.005)
    assert tally.goodput == pytest.approx(0.9 * np.log2(1 + quantile), rel=0.03)


def test_acknowledgements_act_only_after_their_delay():
    # Each failure takes 0.9 dB off, and the channel is 0.5 dB short of the promise.
    for delay in (0, 3):
        tally = OuterLoop(np.array([0.1]), 1.0, delay).send(alone(np.full(5, 10**-0.05)))
        assert tally.failures == delay + 1


def test_a_frame_fails_by_the_share_of_its_air_time():
    packets = Packets(
        np.array([0, 0, 1]), np.array([0.1, 0.3, 0.6]), np.array([3, 7, 1]), np.array([[4, 6, 1.0]])
    )
    tally = OuterLoop(np.full(3, 0.1), 0.5, 0).send(packets)
    assert_allclose(tally.outage, [0.75, 0, 0])
    assert_allclose(tally.goodput, [0.1 * 2, 0.6 * 1, 0])
    assert tally.acknowledgements.tolist() == [1, 1, 0]


def test_a_blockage_counts_as_outage_and_is_soon_forgotten():
    loop = OuterLoop(np.array([0.1]), 0.5, 8)
    assert loop.send(alone(np.zeros(500))).outage == 1 and loop.offset_db == -20
    loop.send(alone(np.ones(420)))  # each success gives 0.05 dB back
    assert loop.send(alone(np.ones(100))).goodput > 0.5


def test_extreme_steps_stay_finite():
    loop = OuterLoop(np.array([0.9]), 10, 1000)
    tally = loop.send(alone(np.full(3000, 1e6)))
    assert loop.offset_db == 20 and 1 < tally.goodput < np.log2(101)
