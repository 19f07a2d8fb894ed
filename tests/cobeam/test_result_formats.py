"""Results, comparisons and traces as the releases stored them, and damaged ones."""

import json
from pathlib import Path

import numpy as np
import pytest
from networks import paper_network
from numpy.testing import assert_allclose

import cobeam
from cobeam.comparing.comparison import load_comparison
from cobeam.results.exports import read_document
from cobeam.results.result import from_dict
from cobeam.results.trace import TRACE
from cobeam_base import records
from cobeam_maths.slots import user_rates

FORMATS = Path(__file__).parents[1] / "formats"
RESULTS = [
    "result-1.json",
    "result-1-tdma.json",
    "result-1-tdma.mat",
    "result-2.json",
    "result-2.npz",
]
SAID_BY_SLOTS = {"beams", "slots", "power", "peak_antenna_power", "time_share", "one_set_of_beams"}


def assert_nothing_is_lost(stored, result):
    opened = json.loads(records.encode(result.to_dict()))
    assert opened["format"] == 3 and opened["stop"] == stored.get("stop_reason", stored["stop"])
    changed = SAID_BY_SLOTS | {"format", "stop", "stop_reason", "traffic", "row", "measured"}
    stored["settings"] |= {"radio": "shannon", "downlink_share": 1, "stop_on": "utility"}
    assert_allclose(opened["rates_mbps"] or 0, stored.get("rates_mbps") or 0, rtol=1e-12)
    for name in stored.keys() - changed - {"rates_mbps"}:
        assert opened[name] == stored[name], name

    slot = max(result.slots, key=lambda slot: slot.share)
    assert records.plain(slot.beams) == stored["beams"]
    assert_allclose([slot.air_time, *slot.power], [stored["time_share"], *stored["power"]])
    assert_allclose(user_rates(result.slots, len(result.rates)), stored["rates"])
    if not stored.get("one_set_of_beams", True):
        assert opened["slots"] == stored["slots"]

    traffic = dict(stored["traffic"])
    by_link, links = traffic.pop("by_link"), opened["traffic"]["links"]
    assert {name: opened["traffic"][name] for name in traffic} == traffic
    assert result.traffic.wire_bytes == traffic.get("wire_bytes")
    ends = tuple(list(map(by_link["nodes"].index, links[end])) for end in ("sender", "receiver"))
    for name in ("values", "messages", "bytes"):
        assert np.array(by_link[name])[ends].tolist() == links[name]
        assert np.sum(by_link[name]) == sum(links[name])
    assert from_dict(opened, "saved again").to_dict() == result.to_dict()


@pytest.mark.parametrize("name", RESULTS)
def test_a_released_result_loses_nothing(name):
    assert_nothing_is_lost(read_document(FORMATS / name), cobeam.load_result(FORMATS / name))


@pytest.mark.parametrize("name", ["comparison-1.json", "comparison-2.json"])
def test_a_released_comparison_loses_nothing(name, tmp_path):
    stored, comparison = read_document(FORMATS / name), load_comparison(FORMATS / name)
    for entry, result in zip(stored[:-1], comparison.results, strict=True):
        assert_nothing_is_lost(entry, result)
    assert comparison.skipped == {"zf": stored[-1]["skipped"]}
    comparison.save(tmp_path / "c.json")
    for old, new in zip(stored, load_comparison(tmp_path / "c.json").to_list(), strict=True):
        del old["row"]["estimated_ip_bytes"]  # it stays in the traffic
        assert new["row"] | old["row"] == pytest.approx(new["row"])
        assert new.get("measured", {}).items() >= old.get("measured", {}).items()
    assert new.keys() == {"format", "algorithm", "skipped", "row"}


@pytest.mark.parametrize("name", RESULTS)
def test_a_released_result_is_saved_with_every_field_of_a_new_one(name):
    new, saved = (cobeam.load_result(FORMATS / one).to_dict() for one in ("result-3.json", name))
    assert saved["traffic"].keys() >= new["traffic"].keys() >= {"measured_bytes"}
    assert saved["seconds"].keys() == new["seconds"].keys()


@pytest.mark.parametrize("name", ["result-3.json", "result-3-hub.npz", "comparison-3.json"])
def test_format_3_loses_nothing(name):
    stored, opened = read_document(FORMATS / name), load_comparison(FORMATS / name).to_list()
    for old, new in zip(stored if isinstance(stored, list) else [stored], opened, strict=True):
        for field in old.keys() - {"row", "rates_mbps", "utility_mbps"}:  # those are worked out
            assert new[field] == old[field], field
        assert_allclose(new.get("rates_mbps") or 0, old.get("rates_mbps") or 0, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("result-1-tdma.csv", "result-1-tdma.json"),
        ("result-1-tdma.mat", "result-1-tdma.json"),
        ("result-2.csv", "result-2.npz"),
        ("result-2.npz", "result-2.npz"),
        ("result-3-hub.csv", "result-3-hub.npz"),
    ],
)
def test_a_released_export_is_scored_as_its_schedule(name, source):
    scored = cobeam.evaluate(cobeam.load(FORMATS / "result-scenario.npz"), FORMATS / name)
    assert_allclose(scored.rates, cobeam.load_result(FORMATS / source).rates, rtol=1e-6)


def test_a_released_trace_loses_nothing():
    path = FORMATS / "trace-1.json"
    assert records.to_data(TRACE, records.load(TRACE, path)) == json.loads(path.read_text())


def test_a_failed_method_of_format_2_is_no_lost_station():
    stored = read_document(FORMATS / "result-2.json")
    stored |= {"stop": "station-lost", "stop_reason": "method-failed"}
    assert from_dict(stored, "old").stop == "method-failed"


@pytest.fixture(scope="module")
def text():
    result = cobeam.run(paper_network(), in_process=True, trace=True, max_rounds=2)
    return json.dumps(result.to_dict())


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        (("format",), 4, "Upgrade"),
        (("stop",), "tired", r"\$\.stop"),
        (("utility",), float("nan"), r"\$\.utility"),
        (("rates", 1), None, r"\$\.rates"),
        (("rates",), [1.0], "rates"),
        (("history",), [], "history"),
        (("beams", "re", 0, 0), 0.5, "one of them was changed"),
        (("slots", 0, "beams", "im", 1), [1], r"slots\[0\]\.beams"),
        (("traffic", "by_round", 1, "bytes"), "many", r"traffic\.by_round\[1\]\.bytes"),
        (("traffic", "links", "values", 0), -1, r"traffic\.links\.values\[0\]"),
        (("traffic", "links", "bytes"), [1], "links"),
        (("traffic", "links", "sender", 0), 7, "traffic"),
        (("stations", 2, "lost"), None, r"stations\[2\]\.lost"),
        (("trace", "solves", 0, "end"), [], r"trace\.solves\[0\]\.end"),
        (("costs", "hops"), [1], "costs"),
        (("settings", "weights", 0), "x", r"settings.*weights\[0\]"),
        (("caveats", 0, "text"), 3, r"caveats\[0\]\.text"),
    ],
)
def test_damage_is_refused_by_its_path(text, tmp_path, path, value, named):
    with pytest.raises(cobeam.InputError, match=named):
        load_damaged(text, path, value, tmp_path)


@pytest.mark.parametrize(
    "path",
    [
        ("format",),
        ("rates", 0),
        ("time_share",),
        ("stations", 1, "served"),
        ("settings", "weights", 0),
        ("traffic", "by_link", "bytes", 0, 1),
    ],
)
def test_damage_to_a_field_that_is_migrated_is_refused_by_its_path(tmp_path, path):
    named = ".*".join(key for key in path if isinstance(key, str))
    with pytest.raises(cobeam.InputError, match=f"damaged: .*{named}"):
        load_damaged((FORMATS / "result-1.json").read_text(), path, "many", tmp_path)


def load_damaged(text, path, value, folder):
    document = place = json.loads(text)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    (folder / "r.json").write_text(json.dumps(document))
    cobeam.load_result(folder / "r.json")


@pytest.mark.parametrize(
    ("options", "has_beams"),
    [
        ({"algorithm": "pricing"}, True),
        ({"algorithm": "hub", "slots": 1}, True),
        ({"algorithm": "hub"}, False),
        ({"algorithm": "tdma"}, False),
    ],
)
def test_beams_depend_on_the_method_and_not_on_what_came_out(tmp_path, options, has_beams):
    result = cobeam.run(paper_network(), in_process=True, **options)
    assert len(result.slots) == 1
    result.save(tmp_path / "r.npz")
    for name in ("beams", "power", "peak_antenna_power"):
        assert (name in result.to_dict()) == (name in np.load(tmp_path / "r.npz")) == has_beams
        assert hasattr(result, name) == has_beams
    if not has_beams:
        with pytest.raises(cobeam.InputError, match="`slots`"):
            print(result.beams)


def test_a_max_min_result_of_version_1_keeps_the_equal_weights_that_it_ran_with():
    stored = read_document(FORMATS / "result-1.json")
    weights = [0.5, *[0.1] * (len(stored["rates"]) - 1)]
    stored["settings"] |= {"utility": "max-min", "weights": weights}
    old = from_dict(stored, "old")
    assert old.utility_of(old.rates) == min(old.rates)
    assert old.settings["ignored_weights"] == weights
