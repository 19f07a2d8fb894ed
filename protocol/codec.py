"""Messages to and from bytes: a msgpack array of the kind, then the fields in order.

Last fields that hold their defaults are left out, and fields beyond the known ones are ignored.
"""

import contextlib
from functools import cache

import msgspec
import numpy as np
from msgspec import NODEFAULT, Struct, structs

from protocol.messages import WIRE_VERSION, Message

MAX_FRAME_BYTES = 64 * 2**20
_ENCODER = msgspec.msgpack.Encoder(enc_hook=np.generic.item)
_DECODER = msgspec.msgpack.Decoder(Message)
_MALFORMED = (msgspec.DecodeError, UnicodeError, RecursionError, MemoryError)


class ProtocolError(ValueError):
    """A frame is not a well-formed message."""


class VersionError(ProtocolError):
    """A Join from another version of the protocol."""


class _JoinOfAnyVersion(Struct, array_like=True, tag=0):
    version: int


def encode(message: Message) -> bytes:
    items = [message.__struct_config__.tag, *structs.astuple(message)]
    for default in _defaults_from_last(type(message)):
        if items[-1] != default:
            break
        items.pop()
    return _ENCODER.encode(items)


@cache
def _defaults_from_last(kind: type[Message]) -> list[object]:
    return [
        each.default if each.default_factory is NODEFAULT else each.default_factory()
        for each in reversed(structs.fields(kind))
        if not each.required
    ]


def decode(frame: bytes) -> Message:
    """The message in `frame`, with every field of the right type and finite."""
    if len(frame) > MAX_FRAME_BYTES:
        raise ProtocolError("the frame is too large")
    try:
        return _DECODER.decode(frame)
    except _MALFORMED as error:
        with contextlib.suppress(*_MALFORMED):
            version = msgspec.msgpack.decode(frame, type=_JoinOfAnyVersion).version
            if version != WIRE_VERSION:
                raise VersionError(
                    f"it speaks protocol version {version}, and the coordinator speaks "
                    f"{WIRE_VERSION}. Install the same cobeam on every host."
                ) from None
        raise ProtocolError(str(error)) from None
