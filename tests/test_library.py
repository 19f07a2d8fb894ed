"""The library explains itself: its signatures, its help, its messages and its notebook tables."""

import ast
import inspect
import pydoc
import re
from pathlib import Path

import pytest
from commands import command

import cobeam
from cobeam_base.options import options_of
from cobeam_base.version import INNER_PACKAGES
from protocol.settings import OPTIONS
from scenarios.generators.registry import MODELS

ROOT = Path(__file__).parents[1]
PUBLIC = {name: getattr(cobeam, name) for name in cobeam.__all__}
FUNCTIONS = [name for name, one in PUBLIC.items() if inspect.isfunction(one)]
CLASSES = [name for name, one in PUBLIC.items() if vars(one).get("__annotations__")]
MARKUP = "<img src=x>"


def help_of(thing):
    return " ".join(pydoc.render_doc(thing, renderer=pydoc.plaintext).replace(" | ", " ").split())


@pytest.fixture
def cells(tmp_path):
    path = tmp_path / "cells.toml"
    path.write_text(f'model = "random"\nstations = 2\nantennas = 2\nname = "{MARKUP}"')
    return path


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_names_types_and_describes_each_option(name):
    for one in inspect.signature(PUBLIC[name]).parameters.values():
        assert one.kind is not one.VAR_KEYWORD and one.annotation is not one.empty
        if one.kind is one.KEYWORD_ONLY:
            assert re.search(rf"^ *(\w+, )*{one.name}(, \w+)*:", PUBLIC[name].__doc__, re.M), one


def test_help_has_the_words_and_the_default_of_the_table():
    assert f"max_rounds: {OPTIONS['max_rounds'].description}" in help_of(cobeam.run)
    assert inspect.signature(cobeam.run).parameters["utility"].default == "sum"
    assert inspect.signature(cobeam.track).parameters["utility"].default == "geometric"


def test_generate_offers_the_options_of_every_model():
    offered = inspect.signature(cobeam.generate).parameters
    assert all(options_of(model.options).keys() <= offered.keys() for model in MODELS.values())


@pytest.mark.parametrize("name", [name for name in CLASSES if inspect.isclass(PUBLIC[name])])
def test_help_describes_each_field(name):
    text = help_of(PUBLIC[name])
    fields = [field for field in PUBLIC[name].__annotations__ if not field.startswith("_")]
    own = inspect.getdoc(PUBLIC[name])
    assert [field for field in fields if not re.search(rf"\b{field}(, \w+)*: \S", own)] == []
    assert " ".join(own.split()[-3:]) in text


def test_a_misspelt_or_withdrawn_option_is_refused_by_its_keyword(cells):
    result = cobeam.run(cells, algorithm="mrt", in_process=True)
    for mistake, meant in [
        (lambda: cobeam.run(utilty=3), "utility"),
        (lambda: cobeam.run(inprocess=True), "in_process"),
        (lambda: cobeam.run(warm_start=True), "warm_start"),
        (lambda: cobeam.compare(algorithm="sca"), "algorithms"),
        (lambda: cobeam.generate(snr=3), "snr_db"),
        (lambda: cobeam.verify(cells, result, drawz=3), "draws"),
        (lambda: cobeam.evaluate(cells, result, fadin="exact"), "fading"),
        (lambda: cobeam.sweep({}, "out", worker=1), "workers"),
        (lambda: cobeam.load(cells).replace(outtage=0.01), "outage"),
    ]:
        with pytest.raises(cobeam.InputError, match=rf"\b{meant}\b"):
            mistake()


def test_files_stand_for_scenarios_and_results(cells, tmp_path):
    scenario = cobeam.load(path=cells)
    strict = scenario.replace(outage=0.01)
    assert strict.outage.tolist() == [0.01] * 2 and scenario.outage.tolist() == [0.1] * 2
    strict.save(tmp_path / "strict.mat")
    assert cobeam.load(tmp_path / "strict.mat").digest == strict.digest != scenario.digest

    result = cobeam.run(str(cells), in_process=True, tolerance=None)
    result.save(saved := tmp_path / "result.json")
    assert result.scenario == scenario.digest
    assert cobeam.evaluate(cells, saved).rates == pytest.approx(result.rates)
    assert cobeam.verify(scenario=cells, result=saved, draws=5000).ok
    assert cobeam.verify(tmp_path / "strict.mat", saved, draws=5000).verdict == "broken"
    assert cobeam.bound(cells, boxes=5).bound >= result.utility


def test_each_answer_is_exported_with_a_short_repr_and_a_table(cells, tmp_path):
    own = type(MARKUP, (cobeam.Method,), {"schedule": lambda *_: cobeam.Schedule()})
    result = cobeam.run(cells, in_process=True)
    table = cobeam.compare(cells, ["mrt", own], in_process=True)
    table.save(tmp_path / "table.json")
    study, metrics = {"grid": {"algorithm": ["mrt"]}}, {"mine": lambda *_: 1.0}
    moving = {"model": "uma", "stations": 2, "antennas": 2, "speed_kmh": 3}
    answers = {
        "Scenario": cobeam.load(cells),
        "Result": result,
        "Slot": result.slots[0],
        "Traffic": result.traffic,
        "Verification": cobeam.verify(cells, result, draws=1000),
        "Bound": cobeam.bound(cells, boxes=5),
        "Comparison": cobeam.load_comparison(tmp_path / "table.json"),
        "Track": cobeam.track(moving, "mrt", seconds=0.1, frames=5),
        "Sweep": cobeam.sweep(study, tmp_path / MARKUP, scenarios=[cells], metrics=metrics),
    }
    for name, answer in answers.items():
        assert type(answer) is PUBLIC[name]
        assert repr(answer).startswith(f"<{name}") and len(repr(answer)) < 120 + len(str(tmp_path))
        page = answer._repr_html_()
        assert "<th>" in page and "<td>" in page and "<img" not in page
        assert ("&lt;img" in page) == (name in ("Scenario", "Comparison", "Sweep")), name
    assert f"<td>{result.rates[0]:#.4g}</td>" in result._repr_html_()
    assert "first 30 of 40" in cobeam.generate(stations=40, antennas=1)._repr_html_()
    assert "<table>" in cobeam.Comparison()._repr_html_()


def test_a_station_names_an_option_as_its_user_would_type_it(cells, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import time, cobeam\n"
        "class Slow(cobeam.Method):\n"
        "    def schedule(self, stations):\n"
        "        return cobeam.Schedule(opening=[cobeam.Phase(lambda turn: time.sleep(60))])\n"
    )
    slow = f"{tmp_path / 'slow.py'}:Slow"
    with pytest.raises(cobeam.RunError, match="Raise solve_deadline"):
        cobeam.run(cells, algorithm=slow, solve_deadline=0.1)
    done = command("run", cells, "--algorithm", slow, "--solve-deadline", 0.1, cwd=tmp_path)
    assert "Raise --solve-deadline" in done.stderr


ONLY_COMMANDS_REACH = (
    "cobeam/cli/",
    "cobeam/deploy/",
    "cobeam/running/relay.py",
    "bs_agent/user_methods.py",
    "protocol/runtime/storage.py",
    "protocol/runtime/message_log.py",
    "scenarios/readers/hosts.py",
)


def test_no_message_that_python_can_meet_holds_a_bare_flag():
    """A flag may stand in a whole command, or in code that asks how options are spelt."""
    found = []
    for path in (one for top in ("cobeam", *INNER_PACKAGES) for one in (ROOT / top).rglob("*.py")):
        source = path.read_text()
        if path.relative_to(ROOT).as_posix().startswith(ONLY_COMMANDS_REACH):
            continue
        nodes = list(ast.walk(ast.parse(source)))
        exempt = {node.value for node in nodes if isinstance(node, ast.Expr)}  # docstrings
        for node in nodes:
            if isinstance(node, ast.IfExp) and "flags_are_typed" in ast.unparse(node.test):
                exempt |= set(ast.walk(node.body))
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in exempt]
        found += [
            (path.name, text)
            for text in map(str, texts)
            if re.search(r"(^|[ (])--[a-z]", text)
            and not re.search(r"cobeam (--version|scenario import --row)|--nworkers", text)
        ]
    assert found == []
