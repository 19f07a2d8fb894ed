"""What a release has offered stays on offer: add, but never remove or change.

formats/api-1.json lists the names. formats/api-1-behaviour.json has the defaults and the figures,
as support/api_record.py printed them with the release of commit 504c871.
"""

import inspect
import json
from dataclasses import fields
from pathlib import Path

import api_record
import pytest
import typer

import cobeam
from cobeam.cli.main import app
from cobeam.results.result import Seconds
from cobeam.results.traffic import Traffic
from protocol.settings import Settings

FORMATS = Path(__file__).parent / "formats"
RELEASED = json.loads((FORMATS / "api-1-behaviour.json").read_text())
GROWS = ("compare", "algorithms")  # new schemes come after the released ones


def flags(command, name):
    if hasattr(command, "commands"):
        children = (flags(child, f"{name} {word}") for word, child in command.commands.items())
        return {key: value for child in children for key, value in child.items()}
    options = (flag for parameter in command.params for flag in parameter.opts)
    return {} if command.hidden else {name: [flag for flag in options if flag.startswith("--")]}


def members(thing):
    if not inspect.isclass(thing):
        return list(inspect.signature(thing).parameters)
    names = (*getattr(thing, "__dataclass_fields__", ()), *vars(thing))
    return list(dict.fromkeys(name for name in names if not name.startswith("_")))


def surface():
    exports = {f"cobeam.{name}": members(getattr(cobeam, name)) for name in cobeam.__all__}
    records = {"options": Settings, "traffic": Traffic, "seconds": Seconds}
    named = {name: [item.name for item in fields(kind)] for name, kind in records.items()}
    return exports | named | flags(typer.main.get_command(app), "cobeam")


def test_nothing_that_was_released_has_gone():
    released = json.loads((FORMATS / "api-1.json").read_text())
    now = surface()
    assert released.keys() - now.keys() == set()
    assert {name: gone for name in released if (gone := set(released[name]) - set(now[name]))} == {}


def changes(released, now, path=""):
    """Where `now` lacks or contradicts what was released. A table may have gained entries."""
    if isinstance(released, dict) and isinstance(now, dict):
        pairs = {name: (one, now.get(name, "gone")) for name, one in released.items()}
    elif isinstance(released, list) and isinstance(now, list) and len(released) == len(now):
        pairs = dict(enumerate(zip(released, now, strict=True)))
    elif isinstance(released, float) and now == pytest.approx(released, rel=1e-4, abs=1e-6):
        return []
    else:
        return [] if now == released else [f"{path}: {released!r} became {now!r}"]
    return [text for name, pair in pairs.items() for text in changes(*pair, f"{path}/{name}")]


def test_a_change_is_noticed_and_an_addition_is_not():
    released = {"a": [1.0, {"b": True}], "c": None}
    assert changes(released, {"a": [1.0, {"b": True, "new": 1}], "c": None}) == []
    assert len(changes(released, {"a": [1.001, {"b": False}]})) == 3


def test_released_calls_still_mean_the_same():
    now = api_record.signatures()
    for name, released in RELEASED["signatures"].items():
        for place, (argument, was) in enumerate(released.items()):
            kind, default = now[name][argument].values()
            assert kind == was["kind"], (name, argument)
            assert was["default"] in (default, "required") or (name, argument) == GROWS
            if kind == "POSITIONAL_OR_KEYWORD":
                assert list(now[name])[place] == argument, name
        added = [one for argument, one in now[name].items() if argument not in released]
        assert all(one["default"] != "required" or "VAR" in one["kind"] for one in added), name


def test_compare_runs_the_released_schemes_first():
    released = RELEASED["signatures"]["compare"]["algorithms"]["default"]
    now = api_record.signatures()["compare"]["algorithms"]["default"]
    assert now[: len(released)] == released


def test_released_command_lines_still_mean_the_same():
    now = api_record.commands()
    for command, released in RELEASED["commands"].items():
        for word, usage in now[command].items():
            assert not usage["required"] or released[word]["required"], (command, word)
            usage["required"] = word in released and released[word]["required"]
            if word.startswith("argument") and word in released:  # it may now take several
                usage["repeats"] = usage["repeats"] and released[word]["repeats"]
    assert changes(RELEASED["commands"], now) == []


def test_each_method_gives_the_released_figures_by_default():
    assert changes(RELEASED["runs"], api_record.runs()) == []


def test_results_keep_their_fields_types_and_default_settings():
    assert changes(RELEASED["documents"], api_record.documents()) == []
