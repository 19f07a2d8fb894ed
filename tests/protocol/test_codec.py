import math
import typing

import msgpack
import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import astuple, fields

from cobeam_base.stop import Stop
from cobeam_maths.slots import Convergence
from protocol import messages as m
from protocol import reals
from protocol.runtime import storage

seeded = settings(derandomize=True, max_examples=300, deadline=None, database=None)
SCALARS = {
    Stop: st.sampled_from(Stop),
    int: st.integers(-(2**53), 2**53),
    float: st.floats(allow_nan=False, allow_infinity=False),
    bool: st.booleans(),
    str: st.text(max_size=8),
    bytes: st.binary(max_size=24),
    type(None): st.none(),
}


def instances(kind):
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return (st.integers if parts[0] is int else st.floats)(parts[1].ge, parts[1].le)
    if origin is typing.Literal:
        return st.sampled_from(parts)
    if origin is list:
        return st.lists(instances(parts[0]), max_size=3)
    if origin:
        return (st.tuples if origin is tuple else st.one_of)(*map(instances, parts))
    if issubclass(kind, msgspec.Struct):
        return st.builds(kind, **{item.name: instances(item.type) for item in fields(kind)})
    return SCALARS[kind] if kind in SCALARS else st.sampled_from(kind)


messages = instances(m.Message)
anything = st.recursive(
    st.one_of(*SCALARS.values(), st.floats(), st.integers(0, 2**64 - 1)),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=8,
)


def message_or_error(frame):
    try:
        message = m.decode(frame)
    except m.ProtocolError:
        return None
    assert type(message) in m.KINDS
    assert m.decode(m.encode(message)) == message
    return message


@seeded
@given(messages)
def test_a_message_survives_the_trip(message):
    assert m.decode(m.encode(message)) == message


@seeded
@given(st.binary(max_size=64))
def test_any_bytes_give_a_message_or_a_protocol_error(frame):
    message_or_error(frame)


@seeded
@given(messages, st.data())
def test_so_does_a_message_with_a_byte_changed_or_its_end_cut(message, data):
    frame = bytearray(m.encode(message))
    place = data.draw(st.integers(0, len(frame) - 1))
    assert message_or_error(bytes(frame[:place])) is None
    frame[place] = data.draw(st.integers(0, 255))
    message_or_error(bytes(frame))


@seeded
@given(messages, anything, st.data())
def test_so_does_a_message_with_a_field_of_any_other_type(message, intruder, data):
    items = msgpack.unpackb(m.encode(message))
    items[data.draw(st.integers(0, len(items) - 1))] = intruder
    message_or_error(msgpack.packb(items))


@pytest.mark.parametrize(
    "frame",
    [
        m.encode(m.Report(1, 0, 1, [math.nan])),
        m.encode(m.Report(1, 0, 1, [math.inf])),
        m.encode(m.Bye(True)),
        m.encode(m.Bye(2**60)),
        m.encode(m.Bye(1, "tired")),
        m.encode(m.Bye(1)) + b"\0",
        msgpack.packb([11, msgpack.ExtType(1, b"x")]),
        b"\x91" * 5000 + b"\0",
        b"\xdd\xff\xff\xff\xff",
    ],
    ids=["nan", "inf", "bool", "huge", "no stop", "trailing", "extension", "nested", "huge array"],
)
def test_these_are_refused(frame):
    with pytest.raises(m.ProtocolError):
        m.decode(frame)


def test_an_oversized_frame_is_refused(monkeypatch):
    monkeypatch.setattr(m, "MAX_FRAME_BYTES", 100)
    with pytest.raises(m.ProtocolError, match="too large"):
        m.decode(m.encode(m.Refusal("x" * 100)))


def test_a_join_of_another_version_is_named_whatever_its_fields():
    with pytest.raises(m.VersionError, match="version 9"):
        m.decode(msgpack.packb([0, 9, "fields", "of", "the", "future"]))


def test_every_field_of_a_convergence_travels_with_its_own_type():
    hints = typing.get_type_hints(Convergence)
    assert tuple(hints.values()) == typing.get_args(
        typing.get_type_hints(m.Done)["solved"].__args__[0]
    )


def test_a_message_has_room_for_new_fields():
    grant = m.Grant(run=1, block=2, hop=3, kind=2, base=1, round=1)
    items = msgpack.unpackb(m.encode(grant))
    assert len(items) == 7, "the last fields hold their defaults, and need not travel"
    assert m.decode(msgpack.packb([3, *astuple(grant), "of a later release"])) == grant


@pytest.mark.parametrize("bits", range(2, 17))
def test_packed_values_take_their_bits_and_both_ends_agree(bits):
    rng = np.random.default_rng(bits)
    last, logs = rng.normal(size=(2, 7))
    data, believed, packed = reals.pack(logs, last, bits)
    assert packed and len(data) == math.ceil(7 * bits / 8)
    assert np.array_equal(reals.unpack(data, packed, last, bits), believed)
    assert (abs(believed - logs) <= abs(last - logs)).all()


def test_the_error_of_eight_bits_shrinks_as_a_value_settles():
    last, logs = np.zeros(5), np.array([-20, -1, 0, 0.01, 7.0])
    for _ in range(4):
        last = reals.pack(logs, last, 8)[1]
    assert abs(last - logs).max() < 1e-3


def test_a_first_value_or_a_leap_goes_exact():
    for last in (None, np.array([-700.0])):
        data, _, packed = reals.pack(np.array([1.5]), last, 8)
        assert not packed and reals.from_bytes(data) == [1.5]


@pytest.mark.parametrize("data", [b"1234567", np.array([1, np.nan]).tobytes()])
def test_broken_values_are_refused(data):
    with pytest.raises(m.ProtocolError):
        reals.from_bytes(data)


def test_a_zero_gain_stays_zero_and_others_keep_their_digits():
    gains = np.array([0, 1e-200, 1e-5, 3, 1e12])
    assert reals.from_logs(reals.to_logs(gains)) == pytest.approx(gains, rel=1e-13, abs=0)


def test_saved_state_holds_data_and_never_objects():
    state = {"a": np.arange(6).reshape(2, 3) * 1j, 3: [1 + 2j, np.float32(0.5), "x"]}
    back = storage.loads(storage.dumps(state))
    assert np.array_equal(back["a"], state["a"]) and back[3] == [1 + 2j, 0.5, "x"]
    for value in (print, np.array([print], object)):
        with pytest.raises(TypeError):
            storage.dumps(value)
