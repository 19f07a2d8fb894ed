"""What the last release offered: a name goes only beside an upgrade step, and the figures stay.

formats/names.json has that release's flags, and the Python names that its manual shows.
formats/figures.json has what version 1.0 gave for each method, on the network below. It stopped
on the utility alone.
"""

import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
import typer

import cobeam
from cobeam.cli.main import app
from protocol.settings import OPTIONS

TESTS = Path(__file__).parent
NAMES = json.loads((TESTS / "formats/names.json").read_text())
FIGURES = json.loads((TESTS / "formats/figures.json").read_text())


def flags(command, name):
    if hasattr(command, "commands"):
        children = (flags(child, f"{name} {word}") for word, child in command.commands.items())
        return {key: value for child in children for key, value in child.items()}
    return {name: [flag for one in command.params for flag in one.opts + one.secondary_opts]}


def members(thing):
    if inspect.isclass(thing):
        return [*getattr(thing, "__dataclass_fields__", ()), *dir(thing)]
    return list(inspect.signature(thing).parameters)


def offered():
    result = cobeam.run(algorithm="mrt", in_process=True)
    exports = {f"cobeam.{name}": members(getattr(cobeam, name)) for name in cobeam.__all__}
    parts = {name: members(type(getattr(result, name))) for name in ("traffic", "seconds")}
    return exports | parts | {"options": OPTIONS} | flags(typer.main.get_command(app), "cobeam")


def unexplained(released, now, changelog):
    """The names that have gone, and that no piece of code in the changelog mentions."""
    mentioned = set(re.findall(r"[\w-]+", " ".join(re.findall("`([^`]+)`", changelog))))
    gone = {re.split("[. ]", owner)[-1] for owner in released if owner not in now}
    gone |= {name for owner in released.keys() & now for name in {*released[owner]} - {*now[owner]}}
    return gone - mentioned


def test_a_name_goes_only_beside_an_upgrade_step():
    assert unexplained(NAMES, offered(), (TESTS.parent / "CHANGELOG.md").read_text()) == set()


def test_a_lost_name_is_noticed_and_a_new_one_is_not():
    released = {"cobeam.Result": ["rates", "beams"], "cobeam bound": [], "cobeam run": ["--bits"]}
    now = {"cobeam.Result": ["rates", "slots"], "cobeam run": []}
    assert unexplained(released, now, "Some beams have gone.") == {"beams", "bound", "--bits"}
    assert unexplained(released, now, "`result.beams`, `cobeam bound`, `--bits 4`") == set()


@pytest.mark.parametrize("method", FIGURES)
def test_each_method_gives_the_released_figures(method):
    Q = cobeam.generate("random", stations=3, antennas=3, seed=1).Q
    unequal = cobeam.Scenario(Q, [0.1, 0.2, 0.05], [1, 2, 0.5], [0.1, 0.05, 0.2], [2, 3, 4])
    if method == "evaluate":
        result = cobeam.evaluate(unequal, np.full((3, 3), 0.25j))
    elif method == "no arguments":
        result = cobeam.run(in_process=True, stop_on="utility")
    else:
        result = cobeam.run(unequal, algorithm=method, in_process=True, stop_on="utility")
    released = FIGURES[method]
    assert (result.stop, result.traffic.values) == (released["stop"], released["values"])
    for name in released.keys() - {"stop", "values"}:
        assert getattr(result, name) == pytest.approx(released[name], rel=1e-4, abs=1e-6), name
