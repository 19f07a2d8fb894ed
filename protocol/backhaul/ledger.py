"""The counters of what one node has sent."""

from dataclasses import dataclass, field

COUNTED = ("join", "welcome", "grant", "data", "report", "finish")
APART = ("repeats", "lost", "shipping")


@dataclass(slots=True)
class Ledger:
    """Each innermost list is [values, messages, bytes]."""

    kinds: list[list[int]]
    links: list[list[int]]
    blocks: list[list[int]] = field(default_factory=list)
    value_bytes: int = 0
    segments: int = 0
    dropped: int = 0

    @classmethod
    def blank(cls, stations: int) -> "Ledger":
        return cls([[0, 0, 0] for _ in COUNTED + APART], [[0, 0, 0] for _ in range(stations + 2)])

    def fits(self, stations: int) -> bool:
        """Whether a ledger that came over the wire has the shape that this job needs."""
        sized = len(self.kinds) == len(COUNTED + APART) and len(self.links) == stations + 2
        return sized and all(len(row) == 3 for row in (*self.kinds, *self.links, *self.blocks))
