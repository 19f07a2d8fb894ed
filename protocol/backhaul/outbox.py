"""Every frame leaves through here: it is encoded, counted, traced and put on its emulated link."""

import math

import numpy as np

from cobeam_base.errors import RunError
from protocol import codec
from protocol.backhaul.ledger import APART, COUNTED, Ledger
from protocol.backhaul.links import Link, segments
from protocol.job import Job
from protocol.messages import KINDS, Data, Done, Message
from protocol.nodes import COORDINATOR
from protocol.runtime.effects import Send

_ROW = {name: index for index, name in enumerate(COUNTED + APART)}
_SHIPPING = ("done", "bye")
_NAMES = {kind: kind.__name__.lower() for kind in KINDS}
_CURVE_BYTES = 33
MAX_TRACE_EVENTS = 500_000
TRACE_COLUMNS = ("time", "sent", "peer", "kind", "block", "step", "bytes")


class Outbox:
    def __init__(self, me: int, job: Job, secured: bool):
        self.ledger = Ledger.blank(job.stations)
        self.sending_until = -math.inf
        """When the last first-time frame for another station will have arrived."""
        self._me, self._job, self._secured = me, job, secured
        self._encoded: tuple[Message | None, bytes] = None, b""
        self._links: dict[int, Link] = {}
        self._events: list[tuple[float, ...]] = []

    def send(
        self,
        now: float,
        to: int,
        message: Message,
        *,
        block: int,
        values: int = 0,
        process: int = 0,
    ) -> Send:
        """Send for the first time, and charge it to `block`."""
        frame = self._encode(message)
        size = self.wire_bytes(len(frame))
        ledger, name = self.ledger, _NAMES[type(message)]
        if name in _SHIPPING:  # no part of the job, so it is spared the emulated link
            _add(ledger.kinds[_ROW["shipping"]], 0, size)
            return Send(to, frame, now, process)
        while len(ledger.blocks) <= block:
            ledger.blocks.append([0, 0, 0])
        for row in (ledger.kinds[_ROW[name]], ledger.links[to], ledger.blocks[block]):
            _add(row, values, size)
        ledger.segments += segments(size)
        if isinstance(message, Data):
            ledger.value_bytes += len(message.gains) + len(message.values)
        due = self._carry(now, to, message, size)
        if to != COORDINATOR:
            self.sending_until = max(self.sending_until, due)
        return Send(to, frame, due, process)

    def repeat(
        self, now: float, to: int, message: Message, *, values: int = 0, process: int = 0
    ) -> list[Send]:
        """Send what an undisturbed, quick run would not need: a repeat, a probe or a refusal."""
        if isinstance(message, Data) and to in self._links and self._links[to].last_due > now:
            return []  # the link is still carrying it, and a copy would only queue behind
        frame = self._encode(message)
        size = self.wire_bytes(len(frame))
        _add(self.ledger.kinds[_ROW["repeats"]], values, size)
        due = now if isinstance(message, Done) else self._carry(now, to, message, size)
        return [Send(to, frame, due, process)]

    def wire_bytes(self, payload: int) -> int:
        """The TCP payload that one frame makes: CURVE's box, then ZMTP's header."""
        size = payload + _CURVE_BYTES * self._secured
        return size + (2 if size < 256 else 9)

    def note_arrival(self, now: float, sender: int, message: Message, payload: int) -> None:
        self._trace(now, False, sender, message, self.wire_bytes(payload))

    def trace(self, now: float) -> np.ndarray:
        """Rows of TRACE_COLUMNS, with each time in seconds before `now`."""
        events = np.array(self._events, float).reshape(-1, len(TRACE_COLUMNS))
        events[:, 0] = now - events[:, 0]
        return events

    def _encode(self, message: Message) -> bytes:
        if message is not self._encoded[0]:  # a broadcast is the same message many times
            self._encoded = message, codec.encode(message)
        frame = self._encoded[1]
        if len(frame) > codec.MAX_FRAME_BYTES:
            raise RunError(
                f"a message of {len(frame) >> 20} MiB is over the limit of "
                f"{codec.MAX_FRAME_BYTES >> 20} MiB. Send fewer values in one phase."
            )
        return frame

    def _carry(self, now: float, to: int, message: Message, size: int) -> float:
        self._trace(now, True, to, message, size)
        if not self._job.backhaul.slowest_s:
            return now
        if to not in self._links:
            seed = f"{self._job.settings.seed} {self._me} {to}"
            self._links[to] = Link(self._job.backhaul.profile(self._me, to), seed)
        due, lost_segments, lost_bytes = self._links[to].carry(now, size)
        lost = self.ledger.kinds[_ROW["lost"]]
        lost[1] += lost_segments
        lost[2] += lost_bytes
        return due

    def _trace(self, now: float, sent: bool, peer: int, message: Message, size: int) -> None:
        if self._job.settings.trace and len(self._events) < MAX_TRACE_EVENTS:
            block, step = getattr(message, "block", 0), getattr(message, "step", 0)
            self._events.append((now, sent, peer, KINDS.index(type(message)), block, step, size))


def _add(row: list[int], values: int, size: int) -> None:
    row[0] += values
    row[1] += 1
    row[2] += size
