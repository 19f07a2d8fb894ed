"""What a message costs on the wire of a deployed run: CURVE, ZMTP, TCP and IPv4.

It depends on nothing but the message, so every driver gives the same count.
`benchmarks/wire.py` holds it against the kernel's.
"""

from msgspec.structs import replace

from protocol import codec
from protocol.backhaul.ledger import COUNTS, Ledger
from protocol.messages import Done, Join, Message, Welcome

SEGMENT_BYTES = 1448
"""TCP payload in a 1,500-byte packet, with IPv4 and timestamps."""
HEADER_BYTES = 1500 - SEGMENT_BYTES
"""Also the size of a bare ACK."""
ADDRESS = "127.0.0.1:50000"
"""Every address is counted as this long, whatever the hosts are called."""
_CURVE_BYTES = 33
_CODE_BYTES = 4  # the fingerprint of the release, which only a deployed Join carries
_COUNTER_BYTES = 2  # msgpack takes 1 to 5 for a counter, and the counters vary with the driver

_TCP_OPENING = 60 + 60 + HEADER_BYTES  # SYN and SYN-ACK carry options
_TCP_CLOSING = 3 * HEADER_BYTES
_GREETINGS = 2 * (64 + 2 * HEADER_BYTES)  # each way, in two writes (ZMTP, RFC 23)
_CURVE_HANDSHAKE = 202 + 170 + 310 + 67 + 4 * HEADER_BYTES  # HELLO to READY (RFC 26)
_HANDSHAKE_ACKS = 3 * HEADER_BYTES
CONNECTION_BYTES = _TCP_OPENING + _GREETINGS + _CURVE_HANDSHAKE + _HANDSHAKE_ACKS + _TCP_CLOSING
"""To open and close one connection, packet for packet as Linux and libzmq 4.3 send them."""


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


def usual_size(message: Message, frame_bytes: int) -> int:
    """A frame's size, less what depends on the driver and on the hosts' names."""
    if type(message) is Join:
        address = ADDRESS if message.address else ""
        return len(codec.encode(replace(message, address=address, code=bytes(_CODE_BYTES))))
    if type(message) is Welcome:
        return frame_bytes + sum(len(ADDRESS) - len(address) for address in message.addresses)
    return frame_bytes


def done_bytes(done: Done) -> int:
    """The wire bytes of a node's last account, without the trace that it may carry."""
    bare = replace(done, trace=b"", ledger=Ledger(kinds=[]))
    return wire_bytes(
        len(codec.encode(bare)) + _COUNTER_BYTES * len(COUNTS) * len(done.ledger.rows)
    )
