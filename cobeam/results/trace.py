"""A trace: every message and solve on one timeline, from nodes whose clocks need not agree."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, NotRequired, TypeAlias, TypedDict

import msgspec
import numpy as np

from cobeam.results.traffic import Count, Node, node_label
from cobeam_base import records
from cobeam_base.files import write_atomic
from protocol.messages import KINDS
from protocol.nodes import COORDINATOR
from protocol.runtime.message_log import COLUMNS, MessageLog, cells

Time: TypeAlias = Annotated[float, msgspec.Meta(gt=-1e30, lt=1e30)]
"""In seconds."""
_Key = tuple[int, int, int, int, int]  # sender, receiver, kind, block, step
_Flight = tuple[_Key, int, int, float, float | None]  # and bytes, round, sent, received


class Message(TypedDict):
    sender: Node
    receiver: Node
    kind: str
    bytes: Count
    sent: Time
    received: Time | None
    round: NotRequired[int]
    values: NotRequired[list[float] | None]
    """Only in a trace's own file."""


class Solve(TypedDict):
    node: Node
    start: Time
    end: Time


class Clock(TypedDict):
    node: Node
    uncertainty: Time | None


class Trace(TypedDict):
    """Times count from the moment that all had joined."""

    messages: list[Message]
    solves: list[Solve]
    clocks: list[Clock]


TRACE = records.Kind("trace", Trace, "trace_format", "Trace the run again.")


def save_trace(trace: Trace, path: Path) -> None:
    """A `.csv` gets a row for each message. Any other name gets JSON, with solves and clocks.

    Values never travel to the coordinator. A local run has logged them in this same file.
    """
    logged: dict[tuple[str, str, str], deque[list[float]]] = defaultdict(deque)
    for entry in MessageLog(path).entries() if path.is_file() else ():
        logged[str(entry["sender"]), str(entry["receiver"]), entry["kind"]].append(entry["values"])
    messages: list[Message] = []
    for message in trace["messages"]:  # in the order of sending, as in the log
        waiting = logged[str(message["sender"]), str(message["receiver"]), message["kind"]]
        messages.append({**message, "values": waiting.popleft() if waiting else None})
    if path.suffix.lower() == ".csv":
        rows = (COLUMNS, *(cells(dict(message)) for message in messages))
        write_atomic(path, "".join(",".join(map(str, row)) + "\r\n" for row in rows))
    else:
        records.save(TRACE, trace | {"messages": messages}, path)


def busy_time(intervals: Sequence[np.ndarray]) -> float:
    """The length of the union of (start, end) rows."""
    rows = np.concatenate([np.empty((0, 2)), *intervals])
    starts, ends = rows[np.argsort(rows[:, 0])].T
    reached = np.r_[-np.inf, np.maximum.accumulate(ends)][:-1]
    return float(np.maximum(ends - np.maximum(starts, reached), 0).sum())


def build_trace(
    events: Mapping[int, np.ndarray], solves: Mapping[int, np.ndarray], joined: float
) -> Trace:
    """Each node's events and solves, put on the coordinator's clock."""
    flights = _match(events)
    quickest: dict[tuple[int, int], float] = {}
    for (sender, receiver, *_), _, _, sent, received in flights:
        if received is not None:
            link = sender, receiver
            quickest[link] = min(received - sent, quickest.get(link, math.inf))
    clocks = {node: _offset(node, quickest) for node in events}

    def moment(node: int, time: float) -> float:
        return round(time - clocks[node][0] - joined, 7)

    messages: list[Message] = [
        {
            "sender": node_label(sender),
            "receiver": node_label(receiver),
            "kind": KINDS[kind].__name__.lower(),
            "bytes": size,
            "sent": moment(sender, sent),
            "received": None if received is None else moment(receiver, received),
            "round": round_,
        }
        for (sender, receiver, kind, _, _), size, round_, sent, received in flights
        if 0 <= kind < len(KINDS)
    ]
    return {
        "messages": sorted(messages, key=lambda message: message["sent"]),
        "solves": [
            {"node": node_label(n), "start": moment(n, start), "end": moment(n, end)}
            for n, rows in solves.items()
            for start, end in rows.tolist()
        ],
        "clocks": [{"node": node_label(node), "uncertainty": clocks[node][1]} for node in events],
    }


def _match(events: Mapping[int, np.ndarray]) -> list[_Flight]:
    """Pair the n-th sending of each message with its n-th arrival."""
    sent: list[tuple[_Key, int, int, float]] = []
    arrivals: dict[_Key, list[float]] = defaultdict(list)
    for node, rows in events.items():
        for time, outgoing, peer, kind, block, step, size, round_ in rows.tolist():
            what = (int(kind), int(block), int(step))
            if outgoing:
                sent.append(((node, int(peer), *what), int(size), int(round_), time))
            else:
                arrivals[int(peer), node, *what].append(time)
    return [
        (key, size, round_, time, arrivals[key].pop(0) if arrivals.get(key) else None)
        for key, size, round_, time in sent
    ]


def _offset(node: int, quickest: Mapping[tuple[int, int], float]) -> tuple[float, float | None]:
    """How far a node's clock is ahead of the coordinator's, and the most that this can be off.

    As in NTP: no message arrives before it is sent, so the quickest trip each way bounds the
    offset, and the middle is right when the two directions are equally slow.
    """
    if node == COORDINATOR:
        return 0.0, 0.0
    down, up = quickest.get((COORDINATOR, node)), quickest.get((node, COORDINATOR))
    if down is None or up is None:
        return 0.0, None
    return (down - up) / 2, round(max(down + up, 0.0) / 2, 7)
