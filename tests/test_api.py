"""What a release has offered stays on offer. formats/api-1.json lists it: add, but never remove."""

import inspect
import json
from dataclasses import fields
from pathlib import Path

import typer

import cobeam
from cobeam.cli.main import app
from cobeam.results.result import Seconds, Traffic
from protocol.settings import Settings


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
    released = json.loads((Path(__file__).parent / "formats" / "api-1.json").read_text())
    now = surface()
    assert released.keys() - now.keys() == set()
    assert {name: gone for name in released if (gone := set(released[name]) - set(now[name]))} == {}
