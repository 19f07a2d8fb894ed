"""What a run sent over the backhaul, added up from every node's ledger."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal, NotRequired, TypeAlias, TypedDict, cast

import numpy as np
from msgspec import Meta

from cobeam_base.formats import by_column, described, notebook_table
from coordinator.record import Account
from protocol.backhaul.ledger import APART, CONNECTION_BYTES, COUNTED, COUNTS, wire_bytes
from protocol.job import Job
from protocol.messages import Bye, encode
from protocol.nodes import COORDINATOR, label
from protocol.outbox import done_bytes

Count: TypeAlias = Annotated[int, Meta(ge=0, le=2**62)]
Node: TypeAlias = Count | Literal["centre", "coordinator"]
_WIRE = COUNTS.index("wire_bytes")
_NEEDED_COLUMNS = {"links": {"sender", "receiver", "bytes"}, "by_node": {"nodes", "wire_bytes"}}


class Counts(TypedDict):
    values: Count
    messages: Count
    bytes: Count


class RoundCounts(Counts):
    stage: str
    """The kind of block."""
    start: int
    round: int
    wire_bytes: NotRequired[Count]


class Links(TypedDict, total=False):
    """Columns, with an entry for each link in use."""

    sender: list[Node]
    receiver: list[Node]
    values: list[Count]
    messages: list[Count]
    bytes: list[Count]
    wire_bytes: list[Count]


class ByNode(TypedDict, total=False):
    """Columns, with an entry for each node."""

    nodes: list[Node]
    wire_bytes: list[Count]
    """Sent and received."""
    setup_bytes: list[Count]
    """The part that opens and closes the run, which a standing deployment does not pay again."""


@described
@dataclass(frozen=True, kw_only=True, slots=True)
class Traffic:
    """What a run sent over the backhaul.

    A result is written before its connections close, so `measured_bytes` adds the closing by rule,
    about 0.3 kB a station. It needs Linux 4.19, and leaves out SSH. Where most roles share one
    machine, `measured_delay_ms` is that of the loopback.
    """

    values: Count = 0
    """The real numbers that the method exchanged, as the paper counts its overhead."""
    messages: Count = 0
    """How many were sent."""
    bytes: Count = 0
    """The size of those messages, before encryption and TCP."""
    value_bytes: Count = 0
    """The part of `bytes` that is values."""
    wire_bytes: Count | None = 0
    """The IP bytes of a deployed run: encryption, handshakes, headers and ACKs included.
    None in a result that was stored before they were counted."""
    measured_bytes: Count | None = None
    """The IP bytes of this very run, by the kernel's counters. None unless it ran on real
    processes under Linux, with every connection lasting to its end."""
    measured_delay_ms: Annotated[float, Meta(ge=0, lt=1e30)] | None = None
    """Half the least round trip of the median connection. It leaves out any emulated link."""
    estimated_ip_bytes: Count | None = None
    """Only in results of formats 1 and 2: `bytes` plus a header for each segment."""
    by_kind: dict[str, Counts] = field(default_factory=dict)
    """`values`, `messages` and `bytes` for each kind of message."""
    by_round: list[RoundCounts] = field(default_factory=list)
    """The same for each round."""
    links: Links = field(default_factory=Links)
    """The same as columns, with the `sender` and `receiver` of each link in use."""
    by_node: ByNode = field(default_factory=ByNode)
    """Columns: the `nodes`, and the `wire_bytes` and `setup_bytes` of each."""
    apart: dict[str, Counts] = field(default_factory=dict)
    """`repeats`, `lost` and `shipping`, none of which is in the totals."""
    dropped: Count = 0
    """Frames that a receiver refused."""
    complete: bool = True
    """False when a node's counters were out of reach."""

    def __post_init__(self) -> None:
        for name, needed in _NEEDED_COLUMNS.items():
            columns = getattr(self, name)
            if columns and (needed - columns.keys() or len(set(map(len, columns.values()))) > 1):
                raise ValueError(f"{name} lacks a column, or its columns differ in length")

    @property
    def site_bytes(self) -> float | None:
        """The wire bytes that a station sent and received, on average. None if not counted."""
        counts = zip(self.by_node.get("nodes", ()), self.by_node.get("wire_bytes", ()), strict=True)
        stations = [size for node, size in counts if not isinstance(node, str)]
        return sum(stations) / len(stations) if stations else None

    def __repr__(self) -> str:
        return f"<Traffic: {self.values} values, {self.messages} messages, {self.bytes} bytes>"

    def _repr_html_(self) -> str:
        rows = ({"kind": kind, **counts} for kind, counts in self.by_kind.items())
        return notebook_table(self, by_column(rows))


def add_up(
    job: Job,
    accounts: Mapping[int, Account],
    blocks: Sequence[tuple[str, int, int]],
    complete: bool,
) -> Traffic:
    """Add up every node's ledger. Each of `blocks` is (its kind, its start, its round)."""
    ledgers = {node: accounts[node].ledger for node in sorted(accounts)}
    kinds = np.sum([ledger.kinds for ledger in ledgers.values()], axis=0)
    by_block = np.zeros((len(blocks) + 1, len(COUNTS)), int)
    for node, ledger in ledgers.items():
        charged = np.array(ledger.blocks, int).reshape(-1, len(COUNTS))[: len(by_block)]
        by_block[: len(charged)] += charged
        if accounts[node].done:  # a Done cannot count itself
            kinds[-1] += (0, 1, accounts[node].size, 0)
    by_kind = {name: _counts(row) for name, row in zip(COUNTED + APART, kinds, strict=True)}
    apart = {name: by_kind.pop(name) for name in APART}

    ends = [(node, peer) for node, ledger in ledgers.items() for peer in ledger.peers]
    senders, receivers = np.array(ends, int).reshape(-1, 2).T
    counts = np.array([row for one in ledgers.values() for row in one.links], int)
    counts = counts.reshape(-1, len(COUNTS))
    links = cast(Links, dict(zip(COUNTS, counts.T.tolist(), strict=True)))

    opening, closing = _outside_the_job(job, accounts)
    by_block[0, _WIRE] += opening.sum() // 2
    by_block[-1, _WIRE] += closing.sum() // 2
    at_node = opening + closing
    for end in (senders, receivers):
        np.add.at(at_node, end, counts[:, _WIRE])
    for node, ledger in ledgers.items():
        opening[[node, COORDINATOR]] += ledger.kinds[COUNTED.index("join")][_WIRE]
    nodes = [*job.agents, COORDINATOR]

    measured_bytes, measured_delay_ms = _measured(accounts, complete)
    heads = [*blocks, ("finish", *blocks[-1][1:])]
    return Traffic(
        **_counts(kinds[: len(COUNTED)].sum(axis=0)),
        value_bytes=sum(ledger.value_bytes for ledger in ledgers.values()),
        wire_bytes=int(by_block[:, _WIRE].sum()),
        measured_bytes=measured_bytes,
        measured_delay_ms=measured_delay_ms,
        by_kind=by_kind,
        by_round=[
            RoundCounts(
                stage=stage, start=start, round=number, **_counts(row), wire_bytes=int(row[_WIRE])
            )
            for (stage, start, number), row in zip(heads, by_block, strict=True)
        ],
        links={"sender": _labels(senders), "receiver": _labels(receivers), **links},
        by_node={
            "nodes": _labels(nodes),
            "wire_bytes": at_node[nodes].tolist(),
            "setup_bytes": (opening + closing)[nodes].tolist(),
        },
        apart=apart,
        dropped=sum(ledger.dropped for ledger in ledgers.values()),
        complete=complete,
    )


def _measured(accounts: Mapping[int, Account], complete: bool) -> tuple[int | None, float | None]:
    """The kernel's IP bytes, if no connection's are missing, and its one-way delay in ms."""
    counts = [one.ledger.measured for one in accounts.values() if one.ledger.measured]
    round_trips_us = [time for one in counts for time in one.round_trips_us]
    delay_ms = float(np.median(round_trips_us)) / 2e3 if round_trips_us else None
    if not complete or len(counts) < len(accounts):
        return None, delay_ms
    # The Byes leave only once the result is in hand.
    byes = sum(_bye_bytes(one.done.run) for one in accounts.values() if one.done)
    return sum(one.ip_bytes for one in counts) + byes, delay_ms


def _bye_bytes(run: int) -> int:
    return wire_bytes(len(encode(Bye(run))), answered=True)


def _outside_the_job(job: Job, accounts: Mapping[int, Account]) -> tuple[np.ndarray, np.ndarray]:
    """The wire bytes at each node, (K + 2,), of the connections, and of the last accounts."""
    connections, parting = np.zeros((2, job.stations + 2), int)
    for node in job.agents:
        dialled = [*job.peers(node), COORDINATOR]
        connections[node] += len(dialled)
        connections[dialled] += 1
        done = accounts[node].done if node in accounts else None
        if done:
            parting[[node, COORDINATOR]] += done_bytes(done) + _bye_bytes(done.run)
    return CONNECTION_BYTES * connections, parting


def node_label(node: int) -> Node:
    return node if node >= 0 else cast(Node, label(node))


def _labels(nodes: Sequence[int] | np.ndarray) -> list[Node]:
    return [node_label(node) for node in np.asarray(nodes).tolist()]


def _counts(row: np.ndarray) -> Counts:
    values, messages, size = row[:_WIRE].tolist()
    return Counts(values=values, messages=messages, bytes=size)
