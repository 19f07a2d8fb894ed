"""What Linux has counted on a node's connections, read from each socket's `TCP_INFO`."""

import os
import socket
import struct
import sys

from protocol.backhaul.ledger import Measured

# Of struct tcp_info, as of Linux 4.19: tcpi_options, _bytes_received, _segs_out, _segs_in,
# _min_rtt and _bytes_sent. The last includes what was sent again.
_TCP_INFO = struct.Struct("=5xB122xQII4xI48xQ")
_HAS_TIMESTAMPS = 1
_NO_ROUND_TRIP = 2**32 - 1
_CLOSING_SEGMENTS = 3


class Connections:
    """The connections that one node answers for, by the descriptors that ZeroMQ reports."""

    def __init__(self) -> None:
        self.descriptors: set[int] = set()
        self.are_whole = sys.platform == "linux"
        """False once one has closed early, as its counts have gone with it."""

    def measure(self) -> Measured | None:
        """The counts so far in both directions, with the segments that will close each."""
        if not self.are_whole:
            return None
        try:
            counts = [_read(descriptor) for descriptor in self.descriptors]
        except (OSError, struct.error):  # one has just closed, or the kernel is too old
            return None
        round_trips_us = [time for _, time in counts if time != _NO_ROUND_TRIP]
        return Measured(sum(size for size, _ in counts), round_trips_us)


def _read(descriptor: int) -> tuple[int, int]:
    """A connection's IP bytes, and its least round trip in µs."""
    with socket.socket(fileno=os.dup(descriptor)) as connection:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        is_ipv4 = "." in connection.getpeername()[0]
    options, received, segments_out, segments_in, round_trip_us, sent = _TCP_INFO.unpack(info)
    if not segments_out:
        raise OSError("a sandbox that stands in for the kernel may count nothing")
    header = (20 if is_ipv4 else 40) + (32 if options & _HAS_TIMESTAMPS else 20)
    segments = segments_out + segments_in + _CLOSING_SEGMENTS
    return sent + received + header * segments, round_trip_us
