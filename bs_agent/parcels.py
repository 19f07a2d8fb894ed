"""What passes through the pipe between `cobeam run` and a child: a kind, a length, the content."""

import socket
import struct
from typing import BinaryIO

ORDERS = b"o"
REMAINS = b"r"
"""The child's state after a block, from which its beam can be had if it dies."""
ERROR = b"e"
_HEAD = struct.Struct(">cQ")


def send(pipe: socket.socket, kind: bytes, content: bytes) -> None:
    pipe.sendall(_HEAD.pack(kind, len(content)) + content)


def receive(stream: BinaryIO) -> tuple[bytes, bytes]:
    """Raises EOFError once the other end has gone."""
    kind, size = _HEAD.unpack(_exactly(stream, _HEAD.size))
    return kind, _exactly(stream, size)


def _exactly(stream: BinaryIO, size: int) -> bytes:
    content = stream.read(size)
    if len(content) < size:
        raise EOFError
    return content
