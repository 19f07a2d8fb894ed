"""What a run sent over the backhaul, added up from every node's ledger."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from cobeam_base.errors import InputError
from coordinator.record import Account
from protocol import codec
from protocol.backhaul import wire
from protocol.backhaul.ledger import APART, COUNTED, COUNTS
from protocol.job import Job
from protocol.messages import Bye
from protocol.nodes import COORDINATOR, label
from scenarios.limits import MAX_STATIONS

_PAYLOAD = COUNTS[:3]
_WIRE = COUNTS.index("wire_bytes")
MAX_DENSE_NODES = MAX_STATIONS + 2
_ALWAYS_DENSE = 64  # up to this many stations, the matrices of `by_link` cost nothing to keep


@dataclass(frozen=True, kw_only=True)
class Traffic:
    """What was sent. Each `dict` of counts has the keys `values`, `messages` and `bytes`."""

    values: int = 0
    messages: int = 0
    bytes: int = 0
    value_bytes: int = 0
    """The part of `bytes` that is values."""
    estimated_ip_bytes: int = 0
    """An estimate: `bytes` plus TCP/IP headers, with one packet a segment and no ACKs."""
    wire_bytes: int = 0
    """The IP bytes of a deployed run: encryption, handshakes, headers and ACKs included."""
    by_kind: dict[str, dict[str, int]] = field(default_factory=dict)
    by_round: list[dict[str, Any]] = field(default_factory=list)
    """Counts and `wire_bytes`, with `start`, `round` and `stage`: the kind of block."""
    by_link: Mapping[str, list[Any]] = field(default_factory=dict)
    """`nodes`, and a matrix of each count, indexed [sender][receiver] in that order."""
    links: dict[str, list[Any]] = field(default_factory=dict)
    """The same for only the links in use: a column each for `sender`, `receiver` and the counts."""
    by_node: dict[str, list[Any]] = field(default_factory=dict)
    """Columns: `nodes`, the `wire_bytes` that each sent and received, and `setup_bytes`, the part
    of those that opens and closes the run, which a standing deployment does not pay again."""
    apart: dict[str, dict[str, int]] = field(default_factory=dict)
    """`repeats`, `lost` and `shipping`, none of which is in the totals."""
    dropped: int = 0
    """Frames that a receiver refused."""
    complete: bool = True
    """False when a node's counters were out of reach."""

    def __post_init__(self) -> None:
        if self.links and not self.by_link:
            object.__setattr__(
                self, "by_link", _Matrices(self.by_node.get("nodes", []), self.links)
            )

    @property
    def site_bytes(self) -> float | None:
        """The wire bytes that a station sent and received, on average. None if not counted."""
        counts = zip(self.by_node.get("nodes", ()), self.by_node.get("wire_bytes", ()), strict=True)
        stations = [size for node, size in counts if not isinstance(node, str)]
        return sum(stations) / len(stations) if stations else None

    def to_dict(self) -> dict[str, Any]:
        """Plain data. Matrices that are built on demand are left out."""
        document = {item.name: getattr(self, item.name) for item in fields(self)}
        if isinstance(self.by_link, _Matrices):
            document["by_link"] = {}
        if self.bytes and not self.wire_bytes:  # stored before these were counted: not 0, unknown
            del document["wire_bytes"], document["links"], document["by_node"]
        return json.loads(json.dumps(document))


class _Matrices(Mapping[str, list[Any]]):
    """The dense form of `links`. Each matrix is built when it is asked for."""

    def __init__(self, nodes: list[Any], links: Mapping[str, list[Any]]):
        self._nodes, self._links = nodes, links

    def __getitem__(self, name: str) -> list[Any]:
        if name == "nodes":
            return self._nodes
        if name not in _PAYLOAD:
            raise KeyError(name)
        size = len(self._nodes)
        if size > MAX_DENSE_NODES:
            raise InputError(
                f"traffic.by_link would have {size:,} × {size:,} entries, and the limit is "
                f"{MAX_DENSE_NODES:,} a side. Read traffic.links, which lists the links in use."
            )
        place = {node: index for index, node in enumerate(self._nodes)}
        ends = tuple([place[node] for node in self._links[end]] for end in ("sender", "receiver"))
        matrix = np.zeros((size, size), int)
        matrix[ends] = self._links[name]
        return matrix.tolist()

    def __iter__(self) -> Iterator[str]:
        return iter(("nodes", *_PAYLOAD))

    def __len__(self) -> int:
        return 1 + len(_PAYLOAD)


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
    by_kind = {name: _named(row) for name, row in zip(COUNTED + APART, kinds, strict=True)}
    apart = {name: by_kind.pop(name) for name in APART}
    total = _named(kinds[: len(COUNTED)].sum(axis=0))

    ends = [(node, peer) for node, ledger in ledgers.items() for peer in ledger.peers]
    senders, receivers = np.array(ends, int).reshape(-1, 2).T
    counts = np.array([row for one in ledgers.values() for row in one.links], int)
    counts = counts.reshape(-1, len(COUNTS))
    links = {"sender": _labels(senders), "receiver": _labels(receivers)}
    links |= dict(zip(COUNTS, counts.T.tolist(), strict=True))

    opening, closing = _outside_the_job(job, accounts)
    by_block[0, _WIRE] += opening.sum() // 2
    by_block[-1, _WIRE] += closing.sum() // 2
    at_node = opening + closing
    for end in (senders, receivers):
        np.add.at(at_node, end, counts[:, _WIRE])
    for node, ledger in ledgers.items():
        opening[[node, COORDINATOR]] += ledger.kinds[COUNTED.index("join")][_WIRE]
    nodes = [*job.agents, COORDINATOR]
    keeps_matrices = job.stations <= _ALWAYS_DENSE or job.network.is_complete

    heads = [*blocks, ("finish", *blocks[-1][1:])]
    segments = sum(ledger.segments for ledger in ledgers.values())
    return Traffic(
        values=total["values"],
        messages=total["messages"],
        bytes=total["bytes"],
        value_bytes=sum(ledger.value_bytes for ledger in ledgers.values()),
        estimated_ip_bytes=total["bytes"] + wire.HEADER_BYTES * segments,
        wire_bytes=int(by_block[:, _WIRE].sum()),
        by_kind=by_kind,
        by_round=[
            dict(zip(("stage", "start", "round", *COUNTS), (*head, *row), strict=True))
            for head, row in zip(heads, by_block.tolist(), strict=True)
        ],
        by_link=dict(_Matrices(_labels(nodes), links)) if keeps_matrices else {},
        links=links,
        by_node={
            "nodes": _labels(nodes),
            "wire_bytes": at_node[nodes].tolist(),
            "setup_bytes": (opening + closing)[nodes].tolist(),
        },
        apart=apart,
        dropped=sum(ledger.dropped for ledger in ledgers.values()),
        complete=complete,
    )


def _outside_the_job(job: Job, accounts: Mapping[int, Account]) -> tuple[np.ndarray, np.ndarray]:
    """The wire bytes at each node, (K + 2,), of the connections, and of the last accounts."""
    connections, parting = np.zeros((2, job.stations + 2), int)
    for node in job.agents:
        dialled = [*job.peers(node), COORDINATOR]
        connections[node] += len(dialled)
        connections[dialled] += 1
        done = accounts[node].done if node in accounts else None
        if done:
            bye = wire.wire_bytes(len(codec.encode(Bye(done.run))), answered=True)
            parting[[node, COORDINATOR]] += wire.done_bytes(done) + bye
    return wire.CONNECTION_BYTES * connections, parting


def _labels(nodes: Sequence[int] | np.ndarray) -> list[Any]:
    return [node if node >= 0 else label(node) for node in np.asarray(nodes).tolist()]


def _named(row: np.ndarray) -> dict[str, int]:
    return dict(zip(_PAYLOAD, row.tolist(), strict=False))
