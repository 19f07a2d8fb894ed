"""Every frame leaves through here: it is encoded, counted, traced and put on its emulated link."""

import math

import numpy as np
from msgspec.structs import replace

from cobeam_base.errors import RunError
from protocol import codec
from protocol.backhaul import wire
from protocol.backhaul.ledger import APART, COUNTED, Ledger, blank_row
from protocol.backhaul.links import Line
from protocol.backhaul.tracer import Numbers, Tracer
from protocol.job import Job
from protocol.messages import Ask, Busy, Bye, Data, Done, Join, Message, Report, Welcome
from protocol.nodes import COORDINATOR
from protocol.runtime.effects import Send

_ROW = {name: index for index, name in enumerate(COUNTED + APART)}
_SHIPPING = (Done, Bye)  # no part of the job, so they are spared the emulated link
_UNQUEUED = (*_SHIPPING, Join, Ask, Busy)  # nor may joining and probing hold the job up


class Outbox:
    def __init__(self, me: int, job: Job, secured: bool, ledger: Ledger):
        self.ledger, self._rows = ledger, dict(zip(ledger.peers, ledger.links, strict=True))
        self.sending_until = -math.inf
        """When the last first-time frame for another station will have arrived."""
        self.metered = False
        """A monitor is on. What that adds to a frame is shipping: it changes no count or time."""
        self._me, self._job, self._secured = me, job, secured
        self._line = Line(job.backhaul, me, job.settings.seed) if job.backhaul.slowest_s else None
        self._encoded: tuple[Message | None, bytes] = (None, b"")
        self._sizes = (0, 0)  # of that frame: its TCP payload and its wire bytes
        self._latest: dict[int, Message] = {}  # on each emulated link
        self._tracer, self._traces = Tracer(me), job.settings.trace

    def send(
        self,
        now: float,
        to: int,
        message: Message,
        *,
        block: int,
        values: int = 0,
        numbers: Numbers | None = None,
        process: int = 0,
    ) -> Send:
        """Send for the first time, and charge it to `block`. It holds `values` of `numbers`."""
        frame = self._encode(message)
        ledger = self.ledger
        size, on_wire = self._sizes
        if isinstance(message, _SHIPPING):
            _add(ledger.kinds[_ROW["shipping"]], 0, size)
            return Send(to, frame, now, process, shipping=True)
        while len(ledger.blocks) <= block:
            ledger.blocks.append(blank_row())
        if to not in self._rows:
            self._rows[to] = blank_row()
            ledger.peers.append(to)
            ledger.links.append(self._rows[to])
        of_kind = ledger.kinds[_ROW[type(message).__name__.lower()]]
        for row in (of_kind, self._rows[to], ledger.blocks[block]):
            _add(row, values, size, on_wire)
        if values:  # in a Data, or to or from a hub
            ledger.value_bytes += len(getattr(message, "gains", b""))
            ledger.value_bytes += len(getattr(message, "values", b""))
        note = self._tracer.sent(now, to, message, size, block, numbers) if self._traces else None
        due = now
        if self._line:
            self._latest[to], deployed = message, wire.tcp_payload(len(frame))
            due = self._carry(self._line, self._line.departure(now, to, deployed), to, deployed)
        if to != COORDINATOR and due > self.sending_until:
            self.sending_until = due
        return Send(to, self._with_meter(message, frame), due, process, note=note)

    def repeat(
        self, now: float, to: int, message: Message, *, values: int = 0, process: int = 0
    ) -> list[Send]:
        """Send what an undisturbed, quick run would not need: a repeat, a probe or a refusal."""
        line = self._line
        is_copy = isinstance(message, Data) or message == self._latest.get(to)
        if line and is_copy and not isinstance(message, Join) and line.link(to).last_due > now:
            return []  # the link is still carrying it, and a copy would only queue behind
        frame = self._encode(message)
        size, due, note = self.tcp_payload(len(frame)), now, None
        _add(self.ledger.kinds[_ROW["repeats"]], values, size)
        if not isinstance(message, Done):
            if self._traces:
                note = self._tracer.sent(now, to, message, size, getattr(message, "block", 0), None)
            if line:
                due = self._carry(line, now, to, wire.tcp_payload(len(frame)))
        return [Send(to, self._with_meter(message, frame), due, process, note=note)]

    def tcp_payload(self, frame_bytes: int) -> int:
        return wire.tcp_payload(frame_bytes, self._secured)

    def note_arrival(self, now: float, sender: int, message: Message, frame_bytes: int) -> None:
        if self._line or self._traces:
            frame_bytes = _size_without_meter(message, frame_bytes)
        if self._line and not isinstance(message, _UNQUEUED):
            now = self._line.arrival(now, sender, wire.tcp_payload(frame_bytes))
        if self._traces:
            self._tracer.received(now, sender, message, self.tcp_payload(frame_bytes))

    def note_solve(self, now: float, took: float) -> tuple[float, float]:
        """When a solve that has just ended began and ended, on the emulated backhaul."""
        return self._line.solve(now, took) if self._line else (now - took, now)

    def trace(self, now: float) -> np.ndarray:
        return self._tracer.events(now)

    def _encode(self, message: Message) -> bytes:
        if message is not self._encoded[0]:  # a broadcast is the same message many times
            frame = codec.encode(message)
            size = self.tcp_payload(len(frame))
            on_wire = wire.wire_bytes(wire.usual_size(message, len(frame)), self._me == COORDINATOR)
            self._encoded, self._sizes = (message, frame), (size, on_wire)
        frame = self._encoded[1]
        if len(frame) > codec.MAX_FRAME_BYTES:
            raise RunError(
                f"a message of {len(frame) >> 20} MiB is over the limit of "
                f"{codec.MAX_FRAME_BYTES >> 20} MiB. Send fewer values in one phase."
            )
        return frame

    def _with_meter(self, message: Message, frame: bytes) -> bytes:
        if self.metered and isinstance(message, Report):
            longer = codec.encode(replace(message, totals=list(self.ledger.totals)))
        elif self.metered and isinstance(message, Welcome):
            longer = codec.encode(replace(message, metered=True))
        else:
            return frame
        added = self.tcp_payload(len(longer)) - self.tcp_payload(len(frame))
        self.ledger.kinds[_ROW["shipping"]][2] += added
        return longer

    def _carry(self, line: Line, leaves: float, to: int, size: int) -> float:
        due, lost_segments, lost_bytes = line.link(to).carry(leaves, size)
        lost = self.ledger.kinds[_ROW["lost"]]
        lost[1] += lost_segments
        lost[2] += lost_bytes
        return due


def _size_without_meter(message: Message, frame_bytes: int) -> int:
    if isinstance(message, Report) and message.totals:
        return len(codec.encode(replace(message, totals=[])))
    if isinstance(message, Welcome) and message.metered:
        return len(codec.encode(replace(message, metered=False)))
    return frame_bytes


def _add(row: list[int], values: int, size: int, on_wire: int = 0) -> None:
    row[0] += values
    row[1] += 1
    row[2] += size
    row[3] += on_wire
