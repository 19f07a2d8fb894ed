"""A station's beam.json, in each format."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from networks import city_network

import cobeam
from cobeam.results.beam_file import BEAM, save_beam_file
from cobeam.running.run import prepare
from cobeam_base import records
from cobeam_maths.slots import Transmission, transmissions

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.mark.parametrize("name", ["role-1.beam.json", "role-2.beam.json", "role-3.beam.json"])
def test_a_stored_file_loses_nothing(name):
    stored = json.loads((FORMATS / name).read_text())
    again = records.plain(records.load(BEAM, FORMATS / name))
    largest = max(again["slots"], key=lambda slot: slot["share"])
    del stored["beam_format"]
    for slot in stored.get("slots", []):
        slot.setdefault("promised", not stored.get("absent"))
    assert stored.items() <= (again | {"beam": largest["beam"], "rate": largest["rate"]}).items()
    assert sum(slot["share"] for slot in again["slots"]) == pytest.approx(1)


def test_the_first_format_takes_turns_from_its_method():
    stored = json.loads((FORMATS / "role-1.beam.json").read_text())
    for algorithm, in_turn in (("sca", False), ("tdma", True), ("mine.py:Mine", False)):
        (sent,) = records.from_data(BEAM, stored | {"algorithm": algorithm}, "").transmissions
        assert (sent.user, sent.rate, sent.in_turn) == (stored["station"], 0, in_turn)


@pytest.mark.parametrize(
    ("field", "value"), [("share", 1.5), ("user", -2), ("rate", None), ("beam", {"re": [1]})]
)
def test_a_damaged_slot_is_refused_by_its_path(field, value):
    stored = json.loads((FORMATS / "role-2.beam.json").read_text())
    stored["slots"][1][field] = value
    with pytest.raises(cobeam.InputError, match=re.escape(f"$.slots[1].{field}")):
        records.from_data(BEAM, stored, "beam.json")


@pytest.mark.parametrize(
    ("algorithm", "options", "has_beam"),
    [("sca", {}, True), ("hub", {"slots": 1}, True), ("hub", {}, False), ("tdma", {}, False)],
)
def test_only_one_set_of_beams_is_repeated_at_the_top(tmp_path, algorithm, options, has_beam):
    scenario = cobeam.generate(stations=2, antennas=4, seed=1)
    result = cobeam.run(scenario, algorithm=algorithm, in_process=True, **options)
    assert len(result.slots) == 1, "what came out must not decide it"
    job = prepare(scenario, algorithm, None, options)[0]
    save_beam_file(
        tmp_path / "beam.json", job, 0, transmissions(result.slots, 0, 4), "finished", {}
    )
    stored = json.loads((tmp_path / "beam.json").read_text())
    assert ("beam" in stored, "rate" in stored, result.has_beams) == (has_beam,) * 3
    if has_beam:
        assert stored["rate"] == result.rates[0]
        assert stored["beam"]["im"] == result.beams[0].imag.tolist()


@pytest.mark.parametrize("rest", [0.0, 0.2])
def test_a_lost_station_may_reach_whoever_has_a_rest(tmp_path, rest):
    """User 2 has no listed link from station 1. While it is served alone, its rest is left out."""
    scenario = replace(city_network([0, 1, 2, 3]), rest=rest)
    job = prepare(scenario, "hub", None, {})[0]
    alone = [Transmission(1.0, 2, np.ones(2, complex) / 2, 1.0)]
    for absent, promised in (([], True), ([1], not rest)):
        save_beam_file(tmp_path / "beam.json", job, 2, alone, "converged", {"absent": absent})
        assert records.load(BEAM, tmp_path / "beam.json").slots[0].promised == promised
