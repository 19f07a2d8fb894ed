import numpy as np
import pytest

from cobeam_base.errors import InputError
from protocol.backhaul.links import PROFILES, Backhaul, Link, Profile
from protocol.nodes import CENTRE, COORDINATOR
from protocol.settings import Settings


def test_a_frame_takes_its_delay_and_its_sending_time_and_the_next_queues_behind():
    link = Link(Profile(delay_ms=30, rate_mbps=10), "")
    sending = (14_480 + 10 * 52) * 8 / 10e6
    assert link.carry(1.0, 14_480) == pytest.approx((1.03 + sending, 0, 0))
    assert link.carry(1.0, 14_480)[0] == pytest.approx(1.03 + 2 * sending)


def test_jitter_fills_its_range_and_never_reorders():
    link = Link(PROFILES["wireless"], "seed")
    delays = np.array([link.carry(second, 1)[0] - second for second in range(2000)])
    assert delays.min() == pytest.approx(0.005, abs=2e-4)
    assert delays.max() == pytest.approx(0.035, abs=2e-4)
    assert (np.diff([link.carry(3000, 1)[0] for _ in range(50)]) >= 0).all()


def test_loss_costs_delay_and_repeated_bytes_but_no_frame():
    link = Link(Profile(delay_ms=10, loss=0.2), "seed")
    due, segments, sizes = np.array([link.carry(10.0 * n, 100) for n in range(5000)]).T
    assert segments.mean() == pytest.approx(0.2 / 0.8, rel=0.1)
    assert np.array_equal(sizes, 100 * segments)
    assert due - 10.0 * np.arange(5000) == pytest.approx(0.01 + 0.22 * segments)


def test_knobs_overrule_the_profile_and_a_scenario_overrules_both():
    links = [{"between": [0, "coordinator"], "profile": "fibre"}, {"between": [2, 1], "loss": 0.1}]
    backhaul = Backhaul(Settings(link="dsl", delay_ms=7, centre_link="ideal"), 3, links)
    assert backhaul.profile(0, 1) == Profile(7, 0, 10)
    assert backhaul.profile(1, 2) == Profile(7, 0, 10, 0.1)
    assert backhaul.profile(COORDINATOR, 0) == PROFILES["fibre"]
    assert backhaul.profile(CENTRE, 0) == PROFILES["ideal"]


@pytest.mark.parametrize(
    ("entry", "named"),
    [
        ({"between": [0, 3]}, "between"),
        ({"between": [1, 1]}, "between"),
        ({"delay_ms": 1}, "between"),
        ({"between": [0, 1], "delay": 1}, "delay"),
        ({"between": [0, 1], "loss": 1}, "loss"),
        ({"between": [0, 1], "profile": "pigeon"}, "profile"),
    ],
)
def test_a_bad_link_is_named(entry, named):
    with pytest.raises(InputError, match=rf"links\[0\].*{named}"):
        Backhaul(Settings(), 3, [entry])
