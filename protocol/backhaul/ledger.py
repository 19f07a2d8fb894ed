"""The counters of what one node has sent, and what a frame costs on the wire.

That cost is a deployed run's: CURVE, ZMTP, TCP and IPv4. It depends on nothing but the message, so
every driver gives the same count. `benchmarks/wire.py` holds it against the kernel's.
"""

from functools import cached_property
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct, field

from protocol.nodes import CENTRE

COUNTED = ("join", "welcome", "grant", "data", "report", "finish")
APART = ("repeats", "lost", "shipping")
COUNTS = ("values", "messages", "bytes", "wire_bytes")
Count = Annotated[int, Meta(ge=0, le=2**53)]
SEGMENT_BYTES = 1448
"""TCP payload in a 1,500-byte packet, with IPv4 and timestamps."""
HEADER_BYTES = 1500 - SEGMENT_BYTES
"""Also the size of a bare ACK."""
_CURVE_BYTES = 33

_TCP_OPENING = 60 + 60 + HEADER_BYTES  # SYN and SYN-ACK carry options
_TCP_CLOSING = 3 * HEADER_BYTES
_GREETINGS = 2 * (64 + 2 * HEADER_BYTES)  # each way, in two writes (ZMTP, RFC 23)
_CURVE_HANDSHAKE = 202 + 170 + 310 + 67 + 4 * HEADER_BYTES  # HELLO to READY (RFC 26)
_HANDSHAKE_ACKS = 3 * HEADER_BYTES
CONNECTION_BYTES = _TCP_OPENING + _GREETINGS + _CURVE_HANDSHAKE + _HANDSHAKE_ACKS + _TCP_CLOSING
"""To open and close one connection, packet for packet as Linux and libzmq 4.3 send them."""


class Totals(NamedTuple):
    values: int = 0
    messages: int = 0
    bytes: int = 0


class Measured(Struct, array_like=True):
    """What the kernel says of some connections."""

    ip_bytes: Count
    round_trips_us: list[Count]
    """The least of each."""


def _blank_row() -> list[int]:
    return [0] * len(COUNTS)


class Ledger(Struct, array_like=True, dict=True):
    """It grows with a node's peers, not with the network. Each inner list is a row of COUNTS."""

    kinds: list[list[Count]] = field(
        default_factory=lambda: [_blank_row() for _ in COUNTED + APART]
    )
    peers: list[int] = field(default_factory=list)
    links: list[list[Count]] = field(default_factory=list)
    """A row for each of `peers`."""
    blocks: list[list[Count]] = field(default_factory=list)
    value_bytes: Count = 0
    dropped: Count = 0
    measured: Measured | None = None
    """Set last of all: a station's connections to its peers, or all those to the coordinator."""

    @cached_property
    def _link_to(self) -> dict[int, list[int]]:
        return dict(zip(self.peers, self.links, strict=True))

    def count(self, kind: str, to: int, block: int, values: int, size: int, on_wire: int) -> None:
        """Count a message of the job three times: by its kind, its link and its block."""
        while len(self.blocks) <= block:
            self.blocks.append(_blank_row())
        if to not in self._link_to:
            self._link_to[to] = _blank_row()
            self.peers.append(to)
            self.links.append(self._link_to[to])
        for row in (self.kinds[COUNTED.index(kind)], self._link_to[to], self.blocks[block]):
            row[0] += values
            row[1] += 1
            row[2] += size
            row[3] += on_wire

    def count_apart(self, kind: str, messages: int, size: int, values: int = 0) -> None:
        row = self.kinds[len(COUNTED) + APART.index(kind)]
        row[:3] = row[0] + values, row[1] + messages, row[2] + size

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


def tcp_payload(frame_bytes: int, secured: bool = True) -> int:
    """The TCP payload that one frame makes: CURVE's box, then ZMTP's header."""
    size = frame_bytes + _CURVE_BYTES if secured else frame_bytes
    return size + (2 if size < 256 else 9)


def segments(payload: int) -> int:
    return -(-payload // SEGMENT_BYTES)


def wire_bytes(frame_bytes: int, answered: bool = False) -> int:
    """The IP bytes of a frame, and of the ACKs that come back: one for every two segments.

    answered: an answer comes back on the same connection, and carries the ACK of an odd segment.
    That holds for what the coordinator sends. A report waits too long for its answer.
    """
    payload = tcp_payload(frame_bytes)
    packets = segments(payload)
    acks = packets // 2 if answered else (packets + 1) // 2
    return payload + HEADER_BYTES * (packets + acks)
