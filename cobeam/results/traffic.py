"""What a run sent over the backhaul, added up from every node's ledger."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coordinator.record import Account
from protocol.backhaul.ledger import APART, COUNTED
from protocol.backhaul.links import HEADER_BYTES
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, label

_COUNTS = ("values", "messages", "bytes")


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
    by_kind: dict[str, dict[str, int]] = field(default_factory=dict)
    by_round: list[dict[str, Any]] = field(default_factory=list)
    """Counts, with `start`, `round` and `stage` (survey, open, round, extract, close, finish)."""
    by_link: dict[str, list[Any]] = field(default_factory=dict)
    """`nodes`, and a matrix of each count, indexed [sender][receiver] in that order."""
    apart: dict[str, dict[str, int]] = field(default_factory=dict)
    """`repeats`, `lost` and `shipping`, none of which is in the totals."""
    dropped: int = 0
    """Frames that a receiver refused."""
    complete: bool = True
    """False when a node's counters were out of reach."""


def add_up(
    job: Job,
    accounts: Mapping[int, Account],
    blocks: Sequence[tuple[str, int, int]],
    complete: bool,
) -> Traffic:
    """Add up every node's ledger. Each of `blocks` is (its kind, its start, its round)."""
    size = job.stations + 2
    kinds = np.zeros((len(COUNTED + APART), 3), int)
    links = np.zeros((size, size, 3), int)
    by_block = np.zeros((len(blocks) + 1, 3), int)
    for node, account in accounts.items():
        kinds += account.ledger.kinds
        links[node] = account.ledger.links
        charged = np.array(account.ledger.blocks, int).reshape(-1, 3)[: len(by_block)]
        by_block[: len(charged)] += charged
        if account.done:  # a Done cannot count itself
            kinds[-1] += (0, 1, account.size)
    by_kind = {name: _named(row) for name, row in zip(COUNTED + APART, kinds, strict=True)}
    apart = {name: by_kind.pop(name) for name in APART}
    total = _named(kinds[: len(COUNTED)].sum(axis=0))
    heads = [*blocks, ("finish", *blocks[-1][1:])]
    nodes = [*range(job.stations), *[CENTRE] * bool(links[:, CENTRE].any()), COORDINATOR]
    matrices = links[np.ix_(nodes, nodes)].transpose(2, 0, 1).tolist()
    ledgers = [account.ledger for account in accounts.values()]
    return Traffic(
        values=total["values"],
        messages=total["messages"],
        bytes=total["bytes"],
        value_bytes=sum(ledger.value_bytes for ledger in ledgers),
        estimated_ip_bytes=total["bytes"] + HEADER_BYTES * sum(one.segments for one in ledgers),
        by_kind=by_kind,
        by_round=[
            dict(zip(("stage", "start", "round"), head, strict=True)) | _named(row)
            for head, row in zip(heads, by_block, strict=True)
        ],
        by_link={"nodes": [label(n) for n in nodes], **dict(zip(_COUNTS, matrices, strict=True))},
        apart=apart,
        dropped=sum(ledger.dropped for ledger in ledgers),
        complete=complete,
    )


def _named(row: np.ndarray) -> dict[str, int]:
    return dict(zip(_COUNTS, row.tolist(), strict=True))
