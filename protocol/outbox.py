"""Every frame leaves through here: it is encoded, counted, traced and put on its emulated link."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from msgspec.structs import replace
from numpy.typing import ArrayLike

from cobeam_base.errors import RunError
from cobeam_base.records import Data
from protocol import messages as m
from protocol.backhaul.ledger import COUNTS, Ledger, tcp_payload, wire_bytes
from protocol.backhaul.links import Line
from protocol.job import Job
from protocol.nodes import COORDINATOR, label
from protocol.runtime.effects import Send

ADDRESS = "127.0.0.1:50000"
"""Every address is counted as this long, whatever the hosts are called."""
_CODE_BYTES = 4  # the fingerprint of the release, which only a deployed Join carries
_COUNTER_BYTES = 2  # msgpack takes 1 to 5 for a counter, and the counters vary with the driver
MAX_EVENTS = 500_000
TRACE_COLUMNS = ("time", "sent", "peer", "kind", "block", "step", "bytes", "round")
Numbers = Callable[[], Iterable[ArrayLike]]
"""Gives the values of a message as its receiver will decode them, in one or more arrays."""

_SHIPPING = (m.Done, m.Bye)  # no part of the job, so they are spared the emulated link
_UNQUEUED = (*_SHIPPING, m.Join, m.Ask, m.Busy)  # nor may joining and probing hold the job up


class Tracer:
    """What a node notes under `trace`. Events go to the coordinator, values only to a local log."""

    def __init__(self, me: int):
        self._me = me
        self.events: list[tuple[float, ...]] = []
        """Rows of TRACE_COLUMNS."""
        self._rounds = {0: 0}  # by block

    def sent(
        self,
        now: float,
        to: int,
        message: m.Message,
        size: int,
        block: int,
        numbers: Numbers | None,
    ) -> Data | None:
        """Note a frame that is charged to `block`, and return its line of the log."""
        if len(self.events) >= MAX_EVENTS:
            return None
        round_ = self._note(now, True, to, message, size, block)
        parts = [np.ravel(part) for part in numbers()] if numbers else []
        return {
            "sent": now,
            "received": None,
            "sender": label(self._me),
            "receiver": label(to),
            "kind": type(message).__name__.lower(),
            "bytes": size,
            "round": round_,
            "values": [float(value) for part in parts for value in part.tolist()],
        }

    def received(self, now: float, sender: int, message: m.Message, size: int) -> None:
        if len(self.events) < MAX_EVENTS:
            self._note(now, False, sender, message, size, getattr(message, "block", 0))

    def _note(
        self, now: float, sent: bool, peer: int, message: m.Message, size: int, charged: int
    ) -> int:
        before = self._rounds.get(charged - 1, -1)
        if isinstance(message, m.Grant):
            self._rounds[message.block] = message.round
        # What is sent ahead of its grant belongs to the next round, and a Finish to the last.
        round_ = self._rounds.get(charged, before if isinstance(message, m.Finish) else before + 1)
        place = getattr(message, "block", 0), getattr(message, "step", 0)
        self.events.append((now, sent, peer, m.KINDS.index(type(message)), *place, size, round_))
        return round_


class Outbox:
    def __init__(self, me: int, job: Job, secured: bool, ledger: Ledger):
        self.ledger = ledger
        self.sending_until = -math.inf
        """When the last first-time frame for another station will have arrived."""
        self.solves: list[tuple[float, float]] = []
        """When each of the node's solves began and ended, on the emulated backhaul."""
        self.metered = False
        """A monitor is on. What that adds to a frame is shipping: it changes no count or time."""
        self._me, self._job, self._secured = me, job, secured
        self._line = Line(job.backhaul, me, job.settings.seed) if job.backhaul.slowest_s else None
        self._last: m.Message | None = None  # a broadcast is the same message many times
        self._encoded = (b"", 0, 0)
        self._latest: dict[int, m.Message] = {}  # on each emulated link
        self.tracer, self._traces = Tracer(me), job.settings.trace

    def send(
        self,
        now: float,
        to: int,
        message: m.Message,
        block: int = 0,
        values: int = 0,
        numbers: Numbers | None = None,
        process: int = 0,
    ) -> Send:
        """Send for the first time, and charge it to `block`. It holds `values` of `numbers`."""
        frame, size, on_wire = self._encode(message)
        ledger = self.ledger
        if isinstance(message, _SHIPPING):
            ledger.count_apart("shipping", 1, size)
            return Send(to, frame, now, process, shipping=True)
        ledger.count(type(message).__name__.lower(), to, block, values, size, on_wire)
        if values:  # in a Data, or to or from a hub
            ledger.value_bytes += len(getattr(message, "gains", b""))
            ledger.value_bytes += len(getattr(message, "values", b""))
        note = self.tracer.sent(now, to, message, size, block, numbers) if self._traces else None
        due = now
        if self._line:
            self._latest[to], deployed = message, tcp_payload(len(frame))
            due = self._carry(self._line, self._line.departure(now, to, deployed), to, deployed)
        if to != COORDINATOR and due > self.sending_until:
            self.sending_until = due
        return Send(to, self._with_meter(message, frame), due, process, note=note)

    def repeat(
        self, now: float, to: int, message: m.Message, values: int = 0, process: int = 0
    ) -> list[Send]:
        """Send what an undisturbed, quick run would not need: a repeat, a probe or a refusal."""
        line = self._line
        is_copy = isinstance(message, m.Data) or message == self._latest.get(to)
        if line and is_copy and not isinstance(message, m.Join) and line.link(to).last_due > now:
            return []  # the link is still carrying it, and a copy would only queue behind
        frame, size, _ = self._encode(message)
        due, note = now, None
        self.ledger.count_apart("repeats", 1, size, values)
        if not isinstance(message, m.Done):
            if self._traces:
                note = self.tracer.sent(now, to, message, size, getattr(message, "block", 0), None)
            if line:
                due = self._carry(line, now, to, tcp_payload(len(frame)))
        return [Send(to, self._with_meter(message, frame), due, process, note=note)]

    def tcp_payload(self, frame_bytes: int) -> int:
        return tcp_payload(frame_bytes, self._secured)

    def note_arrival(self, now: float, sender: int, message: m.Message, frame_bytes: int) -> None:
        if isinstance(message, m.Report) and message.totals:  # a monitor changes no count or time
            frame_bytes = len(m.encode(replace(message, totals=[])))
        elif isinstance(message, m.Welcome) and message.metered:
            frame_bytes = len(m.encode(replace(message, metered=False)))
        if self._line and not isinstance(message, _UNQUEUED):
            now = self._line.arrival(now, sender, tcp_payload(frame_bytes))
        if self._traces:
            self.tracer.received(now, sender, message, self.tcp_payload(frame_bytes))

    def note_solve(self, now: float, took: float) -> None:
        self.solves.append(self._line.solve(now, took) if self._line else (now - took, now))

    def _encode(self, message: m.Message) -> tuple[bytes, int, int]:
        """A message's frame, with its TCP payload and its wire bytes."""
        if message is not self._last:
            frame = m.encode(message)
            if len(frame) > m.MAX_FRAME_BYTES:
                raise RunError(
                    f"a message of {len(frame) >> 20} MiB is over the limit of "
                    f"{m.MAX_FRAME_BYTES >> 20} MiB. Send fewer values in one phase."
                )
            on_wire = wire_bytes(usual_size(message, len(frame)), self._me == COORDINATOR)
            self._last, self._encoded = message, (frame, self.tcp_payload(len(frame)), on_wire)
        return self._encoded

    def _with_meter(self, message: m.Message, frame: bytes) -> bytes:
        if self.metered and isinstance(message, m.Report):
            longer = m.encode(replace(message, totals=list(self.ledger.totals)))
        elif self.metered and isinstance(message, m.Welcome):
            longer = m.encode(replace(message, metered=True))
        else:
            return frame
        added = self.tcp_payload(len(longer)) - self.tcp_payload(len(frame))
        self.ledger.count_apart("shipping", 0, added)
        return longer

    def _carry(self, line: Line, leaves: float, to: int, size: int) -> float:
        due, lost_segments, lost_bytes = line.link(to).carry(leaves, size)
        self.ledger.count_apart("lost", lost_segments, lost_bytes)
        return due


def before(now: float, events: ArrayLike) -> np.ndarray:
    """Rows of TRACE_COLUMNS, with their times turned into seconds before `now`, or back again."""
    rows = np.array(events, float).reshape(-1, len(TRACE_COLUMNS))
    rows[:, 0] = now - rows[:, 0]
    return rows


def usual_size(message: m.Message, frame_bytes: int) -> int:
    """A frame's size, less what depends on the driver and on the hosts' names."""
    if type(message) is m.Join:
        address = ADDRESS if message.address else ""
        return len(m.encode(replace(message, address=address, code=bytes(_CODE_BYTES))))
    if type(message) is m.Welcome:
        return frame_bytes + sum(len(ADDRESS) - len(address) for address in message.addresses)
    return frame_bytes


def done_bytes(done: m.Done) -> int:
    """The wire bytes of a node's last account, without the trace that it may carry."""
    bare = replace(done, trace=b"", ledger=Ledger(kinds=[]))
    return wire_bytes(len(m.encode(bare)) + _COUNTER_BYTES * len(COUNTS) * len(done.ledger.rows))
