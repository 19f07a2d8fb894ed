"""Strangers and bad frames, in the middle of a run in memory, change nothing but a counter."""

import random

import chaos
import msgpack
import numpy as np
import pytest
from msgspec.structs import replace

from cobeam.results.summary import summarise
from cobeam.results.trace import build_trace, busy_time
from coordinator.machine import Coordinator
from protocol import messages as m
from protocol.nodes import COORDINATOR, Origin
from protocol.runtime.effects import Send

STRANGER = 99


class Intruded(chaos.ChaoticNetwork):
    def __init__(self):
        super().__init__(*chaos.setting(0)[1:], random.Random(0))
        self.refusals = []

    def inject(self, moment, origin, to, message):
        frame = message if isinstance(message, bytes) else m.encode(message)
        self.at(moment, self.deliver, origin, Send(to, frame, moment, 1))

    def carry(self, origin, send):
        if send.process == STRANGER:
            self.refusals.append(m.decode(send.frame).reason)
        # Slow links between the stations make the run last about 15 s.
        slow = COORDINATOR not in (origin.node, send.to)
        super().carry(origin, replace(send, due=send.due + 1.5 * slow))

    def undisturbed_result(self):
        result = summarise(self.run().record)
        assert np.array_equal(result.beams, chaos.undisturbed(0)[0].beams)
        return result


def join(**changes):
    job = chaos.setting(0)[1]
    fields = {
        "version": m.WIRE_VERSION,
        "run": 0,
        "job": job.digest,
        "address": "h:1",
        "guard": "none",
        "served": [True],
    }
    return m.Join(**fields | changes)


@pytest.mark.parametrize(
    ("node", "message", "said"),
    [
        (1, join(), "already running"),
        (5, join(), "no station 5"),
        (1, join(job=b"other"), "other settings"),
        (1, join(code=b"mine"), "another copy of the method"),
        (1, msgpack.packb([0, 7, "a later Join"]), "version 7"),
        (1, m.Report(12345, 1, 1, [9.0]), "another run"),
    ],
)
def test_a_stranger_is_told_why_it_is_refused(node, message, said):
    network = Intruded()
    for second in range(3, 12):
        network.inject(second, Origin(node, STRANGER), COORDINATOR, message)
    network.undisturbed_result()
    assert said in network.refusals[0]


def test_bad_frames_are_dropped_and_counted():
    network, run = Intruded(), 2**31
    nan = np.full(3, np.nan).tobytes()
    frames = [
        b"\xc1",
        m.Data(run + 1, 3, 2, 1, bytes(24), b""),
        m.Data(run, 3, 2, 1, nan, b""),
        m.Data(run, 2, 2, 1, bytes(16), b""),
        m.Finish(run, 9, 1, [0], cause="interrupted"),
    ]
    for frame in frames:
        network.inject(5.0, Origin(2, 1), 0, frame)
    network.inject(3.0, Origin(2, 1), COORDINATOR, m.Report(run, 1, 1, [-1.0]))
    assert network.undisturbed_result().traffic.dropped == len(frames) + 1


def test_a_station_of_another_release_is_refused():
    machine = Coordinator(chaos.setting(0)[1], 2**31, code=b"ours")
    machine.start(0.0)
    effects = machine.receive(0.0, Origin(1, STRANGER), m.encode(join(code=b"else")))
    (refusal,) = (m.decode(effect.frame) for effect in effects if isinstance(effect, Send))
    assert f"code {b'else'.hex()}, and the coordinator with code {b'ours'.hex()}" in refusal.reason


def test_a_station_that_misses_the_goodbye_does_not_claim_convergence():
    network = Intruded()
    network.run()  # it ends with the coordinator, whose goodbyes are then on their way
    station = network.machines[0]
    assert station.stop == "finished"
    station.receive(network.now, Origin(COORDINATOR, 1), m.encode(m.Bye(2**31, "max-rounds")))
    assert station.stop == "max-rounds"


def test_a_link_that_stays_cut_is_named():
    class Cut(Intruded):
        def carry(self, origin, send):
            if (origin.node, send.to) != (2, 0) or self.now < 5:
                super().carry(origin, send)

    ending = Cut().run().ending
    assert ending.lost == 2 and "nothing from station 2 has reached station 0" in ending.reason


@pytest.mark.parametrize(
    ("kind", "damage", "said"),
    [(m.Report, {"rates": [-1.0]}, "needs a rate"), (m.Done, {"solves": bytes(8)}, "does not fit")],
)
def test_a_station_whose_answer_is_always_unusable_is_named(kind, damage, said):
    class Damaging(Intruded):
        def carry(self, origin, send):
            if origin.node == 1 and isinstance(message := m.decode(send.frame), kind):
                send = replace(send, frame=m.encode(replace(message, **damage)))
            super().carry(origin, send)

    ending = Damaging().run().ending
    assert ending.lost == 1 and "station 1" in ending.reason and said in ending.reason


def test_a_station_that_never_joins_is_named():
    network = Intruded()
    network.deaths[1] = [(0, None)]
    assert "station 1 did not join" in network.run().ending.reason


def test_the_trace_does_not_assume_that_clocks_agree():
    grant, report = m.KINDS.index(m.Grant), m.KINDS.index(m.Report)
    ahead = 500.0
    events = {
        COORDINATOR: np.array(
            [[10.0, 1, 0, grant, 1, 0, 20, 1], [10.5, 0, 0, report, 1, 0, 20, 1]]
        ),
        0: np.array(
            [[10.1 + ahead, 0, -1, grant, 1, 0, 20, 1], [10.4 + ahead, 1, -1, report, 1, 0, 20, 1]]
        ),
    }
    trace = build_trace(events, {}, joined=10.0)
    times = [(message["sent"], message["received"]) for message in trace["messages"]]
    assert np.allclose(times, [(0, 0.1), (0.4, 0.5)])
    assert trace["clocks"][1] == {"node": 0, "uncertainty": 0.1}


def test_overlapping_solves_count_once():
    assert busy_time([np.array([[0, 2], [5, 6.0]]), np.array([[1, 3], [1.5, 2]])]) == 4
