"""The record layer: round trips, migrations, and damage refused by its path."""

import json
from dataclasses import dataclass

import msgspec
import numpy as np
import pytest

from cobeam_base import records
from cobeam_base.errors import InputError
from cobeam_base.records import Complexes, Integers, Reals


class Part(msgspec.Struct):
    users: Integers
    beams: Complexes
    share: float = 1.0

    def __post_init__(self):
        if self.share > 1:
            raise InputError("share is above 1")


@dataclass
class Whole:
    rates: Reals
    parts: list[Part]
    rounds: int


def _rename(data):
    return data | {"rounds": data["turns"]}


KIND = records.Kind("whole", Whole, "whole_format", "Make it again.", (_rename,))
BEAMS = np.array([[1 + 2j, 0.1], [np.nan, np.nan]])


def _data():
    whole = Whole(np.array([0.1, 1 / 3]), [Part(np.array([0, -1]), BEAMS)], np.int64(3))
    return records.to_data(KIND, whole)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_record_comes_back_exactly(tmp_path, encoding):
    path = tmp_path / "whole.json"
    records.save(KIND, records.from_data(KIND, _data(), "data"), path)
    assert json.loads(path.read_text())["parts"][0]["beams"]["im"] == [[2, 0], None]
    path.write_text(path.read_text(), encoding)
    found = records.load(KIND, path)
    assert found.rates.tolist() == [0.1, 1 / 3] and found.rounds == 3
    assert found.parts[0].users.dtype.kind == "i"
    np.testing.assert_array_equal(found.parts[0].beams, BEAMS)


def test_an_earlier_format_is_migrated_and_a_later_one_refused():
    old = {"whole_format": 1, "rates": [1], "parts": [], "turns": 7.0}
    assert records.from_data(KIND, old, "old").rounds == 7
    with pytest.raises(InputError, match="Upgrade"):
        records.from_data(KIND, old | {"whole_format": 3}, "new")
    with pytest.raises(InputError, match="not a cobeam whole"):
        records.from_data(KIND, [], "other")


@pytest.mark.parametrize(
    ("field", "damage"),
    [
        ("users", [0.5]),
        ("users", 3),
        ("users", [[1], [2, 3]]),
        ("share", float("nan")),
        ("share", "half"),
        ("beams", {"re": [1, None], "im": [1, 2]}),
        ("beams", {"re": [[1, 2]], "im": [[1]]}),
        ("beams", {"re": [[1, None]], "im": [[1, 2]]}),
        ("beams", {"re": [1]}),
    ],
)
def test_damage_is_refused_by_its_path(field, damage):
    data = _data()
    data["parts"][0][field] = damage
    with pytest.raises(InputError, match=rf"parts\[0\]\.{field}"):
        records.from_data(KIND, records.decode(json.dumps(data), "file"), "file")


def test_a_check_across_fields_names_its_part():
    data = _data()
    data["parts"][0]["share"] = 2
    with pytest.raises(InputError, match=r"above 1.*parts\[0\]"):
        records.from_data(KIND, data, "file")


def test_plain_data_equals_what_its_file_holds():
    assert records.plain({"nodes": (1, np.int64(2))}) == {"nodes": [1, 2]}
