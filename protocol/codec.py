"""Messages to and from bytes: a msgpack array of the kind, then the fields in order.

Last fields that hold their defaults are left out, and fields beyond the known ones are ignored.
"""

import math
import operator
import types
import typing
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from typing import Any

import msgpack

from cobeam_base.stop import Stop
from protocol.messages import KINDS, WIRE_VERSION, Join, Message

MAX_FRAME_BYTES = 64 * 2**20
_LARGEST_INTEGER = 2**53
_NUMBERS = {kind: number for number, kind in enumerate(KINDS)}


class ProtocolError(ValueError):
    """A frame is not a well-formed message."""


class VersionError(ProtocolError):
    """A Join from another version of the protocol."""


def encode(message: Message) -> bytes:
    kind: type = type(message)
    items = [_NUMBERS[kind], *flatten(message)]
    for default in reversed(_defaults(kind)):
        if items[-1] != default:
            break
        items.pop()
    return msgpack.packb(items, default=flatten)


@cache
def _defaults(kind: Any) -> list[Any]:
    """The defaults of a record's last fields."""
    made = [f.default_factory() if callable(f.default_factory) else f.default for f in fields(kind)]
    return [default for default in made if default is not MISSING]


def flatten(record: Any) -> list[Any]:
    return [getattr(record, name) for name in record.__slots__]


def decode(frame: bytes) -> Message:
    """The message in `frame`, with every field of the right type and finite."""
    if len(frame) > MAX_FRAME_BYTES:
        raise ProtocolError("the frame is too large")
    try:
        items = msgpack.unpackb(frame, max_array_len=2**20, max_map_len=0, max_ext_len=0)
    except (ValueError, TypeError, OverflowError) as error:
        raise ProtocolError("the frame is not msgpack") from error
    if type(items) is not list or not items or type(items[0]) is not int:
        raise ProtocolError("the frame does not begin with a kind")
    if not 0 <= items[0] < len(KINDS):
        raise ProtocolError("the kind is unknown")
    kind = KINDS[items[0]]
    if kind is Join and len(items) > 1 and type(items[1]) is int and items[1] != WIRE_VERSION:
        raise VersionError(
            f"it speaks protocol version {items[1]}, and the coordinator speaks {WIRE_VERSION}. "
            "Install the same cobeam on every host."
        )
    return reader(kind)(items[1:])


@cache
def reader(kind: Any) -> Callable[[Any], Any]:
    """A function that checks plain data against the annotation `kind`, and builds it."""
    if is_dataclass(kind):
        return _record_reader(kind)
    if isinstance(kind, types.UnionType):
        present = reader(typing.get_args(kind)[0])
        return lambda value: None if value is None else present(value)
    if typing.get_origin(kind) is list:
        item, sequence = reader(typing.get_args(kind)[0]), reader(list)
        return lambda value: list(map(item, sequence(value)))
    if kind is Stop:
        return _read_stop
    if kind is int:
        return _read_integer

    def read(value: Any) -> Any:
        if type(value) is not kind:
            raise ProtocolError(f"a field is not of type {kind.__name__}")
        if kind is float and not math.isfinite(value):
            raise ProtocolError("a number is not finite")
        return value

    return read


def _read_stop(value: object) -> Stop:
    if value not in list(Stop):
        raise ProtocolError("a field is not one of the ways to stop")
    return Stop(str(value))


def _read_integer(value: Any) -> int:
    if type(value) is not int:
        raise ProtocolError("a field is not of type int")
    if abs(value) > _LARGEST_INTEGER:
        raise ProtocolError("a number is out of range")
    return value


def _record_reader(kind: Any) -> Callable[[Any], Any]:
    readers = [reader(annotation) for annotation in typing.get_type_hints(kind).values()]
    required = len(readers) - len(_defaults(kind))

    def read(values: Any) -> Any:
        if type(values) is not list or len(values) < required:
            raise ProtocolError(f"{kind.__name__} needs {required} fields")
        return kind(*map(operator.call, readers, values))

    return read
