"""The counters of what one node has sent. They grow with its peers, not with the network."""

from typing import Annotated, NamedTuple

from msgspec import Meta, Struct, field

from protocol.nodes import CENTRE

COUNTED = ("join", "welcome", "grant", "data", "report", "finish")
APART = ("repeats", "lost", "shipping")
COUNTS = ("values", "messages", "bytes", "wire_bytes")
Count = Annotated[int, Meta(ge=0, le=2**53)]


class Totals(NamedTuple):
    values: int = 0
    messages: int = 0
    bytes: int = 0


def blank_row() -> list[int]:
    return [0 for _ in COUNTS]


class Ledger(Struct, array_like=True):
    """Each innermost list is a row of COUNTS."""

    kinds: list[list[Count]] = field(default_factory=lambda: [blank_row() for _ in COUNTED + APART])
    peers: list[int] = field(default_factory=list)
    links: list[list[Count]] = field(default_factory=list)
    """A row for each of `peers`."""
    blocks: list[list[Count]] = field(default_factory=list)
    value_bytes: Count = 0
    dropped: Count = 0

    @property
    def rows(self) -> list[list[int]]:
        return [*self.kinds, *self.links, *self.blocks]

    @property
    def totals(self) -> Totals:
        """This node's part of a result's traffic."""
        values, messages, size, _ = map(sum, zip(*self.kinds[: len(COUNTED)], strict=True))
        return Totals(values, messages, size)

    def fits(self, stations: int) -> bool:
        """Whether a ledger that came over the wire has the shape that this job needs."""
        return (
            len(self.kinds) == len(COUNTED + APART)
            and len(self.links) == len(self.peers)
            and all(CENTRE <= peer < stations for peer in self.peers)
            and all(len(row) == len(COUNTS) for row in self.rows)
        )
