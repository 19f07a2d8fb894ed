"""docs/protocol.md is the specification, so the code must agree with it."""

import re
from pathlib import Path

from msgspec.structs import fields

from protocol import messages as m

SPEC = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text()


def test_the_version_and_the_size_limit():
    assert f"\nVersion {m.WIRE_VERSION}." in SPEC
    assert f"over {m.MAX_FRAME_BYTES >> 20} MiB" in SPEC


def test_every_kind_and_field():
    rows = re.findall(r"^\| (\d+) \| (\w+) \| (`.*?`) \|", SPEC, re.MULTILINE)
    specified = [(int(kind), name, re.findall(r"\w+", names)) for kind, name, names in rows]
    assert specified == [
        (kind.__struct_config__.tag, kind.__name__, [item.name for item in fields(kind)])
        for kind in m.KINDS
    ]
    assert [kind for kind, _, _ in specified] == list(range(len(m.KINDS)))


def test_every_kind_of_block():
    kinds = re.findall(r"^\| (\d) (\w+) \|", SPEC, re.MULTILINE)
    assert kinds == [(str(kind.value), kind.name.lower()) for kind in m.BlockKind]


def test_the_example():
    frame = bytes.fromhex(re.search(r"```text\n(.*?)\n```", SPEC)[1])
    message = m.Data(2**31 + 1, 1, 2, 5, bytes(8))
    assert m.decode(frame) == message and m.encode(message) == frame
