"""What one node notes of its messages under `trace`."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from protocol.messages import KINDS, Finish, Grant, Message
from protocol.nodes import label

MAX_EVENTS = 500_000
TRACE_COLUMNS = ("time", "sent", "peer", "kind", "block", "step", "bytes", "round")
Numbers = Callable[[], Iterable[Any]]
"""Gives the values of a message as its receiver will decode them, in one or more arrays."""


class Tracer:
    """The events go to the coordinator, for one timeline. The values go only to a local log."""

    def __init__(self, me: int):
        self._me = me
        self._events: list[tuple[float, ...]] = []
        self._rounds = {0: 0}  # by block

    def sent(
        self, now: float, to: int, message: Message, size: int, block: int, numbers: Numbers | None
    ) -> dict[str, Any] | None:
        """Note a frame that is charged to `block`, and return its line of the log."""
        if len(self._events) >= MAX_EVENTS:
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

    def received(self, now: float, sender: int, message: Message, size: int) -> None:
        if len(self._events) < MAX_EVENTS:
            self._note(now, False, sender, message, size, getattr(message, "block", 0))

    def events(self, now: float) -> np.ndarray:
        """Rows of TRACE_COLUMNS, with each time in seconds before `now`."""
        events = np.array(self._events, float).reshape(-1, len(TRACE_COLUMNS))
        events[:, 0] = now - events[:, 0]
        return events

    def _note(
        self, now: float, sent: bool, peer: int, message: Message, size: int, charged: int
    ) -> int:
        before = self._rounds.get(charged - 1, -1)
        if isinstance(message, Grant):
            self._rounds[message.block] = message.round
        # What is sent ahead of its grant belongs to the next round, and a Finish to the last.
        round_ = self._rounds.get(charged, before if isinstance(message, Finish) else before + 1)
        place = getattr(message, "block", 0), getattr(message, "step", 0)
        self._events.append((now, sent, peer, KINDS.index(type(message)), *place, size, round_))
        return round_
