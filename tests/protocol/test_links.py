import numpy as np
import pytest

import cobeam
from cobeam.running.memory import HANDLING_S
from cobeam_base.errors import InputError
from protocol.backhaul.links import PROFILES, Backhaul, Line, Link, Profile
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
    backhaul = Backhaul(Settings(link="dsl", delay_ms=7), 3, links)
    assert backhaul.path(0, 1) == backhaul.line(CENTRE) == Profile(7, 0, 10)
    assert backhaul.path(1, 2) == Profile(7, 0, 10, 0.1)
    assert backhaul.path(COORDINATOR, 0) == PROFILES["fibre"]
    assert backhaul.is_dedicated(COORDINATOR, 0) and not backhaul.is_dedicated(1, 2)


def test_a_fast_line_at_the_centre_leaves_the_stations_theirs():
    backhaul = Backhaul(Settings(link="dsl", centre_link="ideal"), 3, [])
    assert backhaul.line(CENTRE) == PROFILES["ideal"]
    assert backhaul.path(CENTRE, 0) == backhaul.line(COORDINATOR) == PROFILES["dsl"]


def test_a_nodes_links_share_its_line_both_ways():
    line = Line(Backhaul(Settings(link="dsl"), 4, []), 0, seed=0)
    sending = (14_480 + 10 * 52) * 8 / 10e6
    leaving = [line.departure(1.0, to, 14_480) for to in (1, 2, 3)]
    assert leaving == pytest.approx(1 + sending * np.arange(3))
    arriving = [line.arrival(2.0, sender, 14_480) for sender in (1, 2, 3)]
    assert arriving == pytest.approx(2 + sending * np.arange(3))
    # What follows from those frames waits for the last of them.
    assert line.solve(2.5, 0.5) == pytest.approx((arriving[-1], arriving[-1] + 0.5))
    assert line.departure(2.5, 1, 100) == pytest.approx(arriving[-1] + 0.5)


@pytest.mark.parametrize(
    ("algorithm", "options", "rows_in_sequence"),
    [
        ("central-pricing", {}, 4),  # all four rows come down the centre's one line
        ("central-pricing", {"centre_link": "ideal"}, 1),
        ("exchange", {}, 3),  # each station sends three copies, while three come in
    ],
)
def test_the_time_of_shipping_is_that_of_the_busiest_line(algorithm, options, rows_in_sequence):
    scenario = cobeam.generate(stations=4, antennas=24)
    slow = {"rate_mbps": 0.1, "solve_cost_ms": 0, "max_rounds": 1, **options}
    result = cobeam.run(scenario, algorithm=algorithm, in_process=True, **slow)
    row_s = 4 * 24**2 * 8 * (1500 / 1448) * 8 / 0.1e6
    assert rows_in_sequence < result.seconds.coordination / row_s < 1.12 * rows_in_sequence


def test_a_hub_has_the_centres_line():
    def run(**options):
        slow = {"rate_mbps": 0.1, "solve_cost_ms": 0, "in_process": True, "slots": 1}
        return cobeam.run(cobeam.generate(stations=6), algorithm="hub", **slow, **options)

    shared, own = run(), run(centre_link="ideal")
    assert shared.seconds.coordination > 3 * own.seconds.coordination
    assert not [text for text in own.warnings if "ignored" in text]


def test_the_clock_charges_for_handling_and_timing_changes_no_beam():
    def run(**options):
        return cobeam.run(algorithm="pricing", in_process=True, solve_cost_ms=0, **options)

    free, again, slow = run(), run(), run(link="wireless", rate_mbps=0.05, loss=0.1)
    assert free.seconds.coordination == again.seconds.coordination
    least, most = (2 * HANDLING_S * count for count in (free.hops - 1, free.traffic.messages))
    assert least < free.seconds.coordination < most
    assert np.array_equal(free.beams, slow.beams)
    assert free.traffic.wire_bytes == slow.traffic.wire_bytes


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
