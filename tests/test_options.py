"""One declaration gives an option's keyword, flag, check and help."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from cobeam.cli.flags import RUN_OPTIONS, with_options
from cobeam_base.errors import InputError
from cobeam_base.options import Options, option, options_of, spelling, spelt


@dataclass(frozen=True)
class Macro(Options):
    HEADING = "Masts"

    height_m: float = option(25, "Of the stations.", "M", within=(2, 300))
    ring_count: int | None = option(None, "Of sites.", "N", within=(0, 9), flag_name="rings")
    lobes: str = option("frozen", "As users move.", choices=("frozen", "drifting"))
    rayleigh: bool = option(False, "No direct rays.", heading="Fading")
    sites: Path | None = option(None, "A table.", "FILE")
    names: list[str] = option([], "May repeat.", check=lambda _, names: sorted(names))


@dataclass(frozen=True)
class Micro(Macro):
    height_m: float = 10


def test_values_are_tidied_and_none_is_the_default():
    made = Macro.of({"height_m": None, "ring_count": 2.0, "lobes": " Drifting", "names": "ba"})
    assert made == Macro(25, 2, "drifting", False, None, ["a", "b"])
    assert type(made.height_m) is float and type(made.ring_count) is int


def test_a_subclass_changes_a_default_and_keeps_the_range():
    assert (Micro().height_m, Macro().height_m) == (10, 25)
    assert options_of(Micro)["height_m"].description == "Of the stations. Default: 10."
    with pytest.raises(InputError, match="from 2 to 300"):
        Micro(height_m=1)


@pytest.mark.parametrize(
    ("given", "keyword", "flag"),
    [
        ({"height_m": 1}, "height_m", "--height-m"),
        ({"ring_count": 1.5}, "ring_count", "--rings"),
        ({"rayleigh": "yes"}, "rayleigh", "--rayleigh"),
    ],
)
def test_an_error_names_the_option_as_the_user_types_it(given, keyword, flag):
    with spelling(flags=True), pytest.raises(InputError, match=f"^{flag} must"):
        Macro.of(given)
    with pytest.raises(InputError, match=f"^{keyword} must"):
        Macro.of(given)


def test_advice_is_spelt_as_the_user_types_it():
    advice = [("max_rounds",), ("link", "dsl"), ("in_process", True), ("slots", 1)]
    assert [spelt(*one) for one in advice] == [
        "max_rounds",
        "link='dsl'",
        "in_process=True",
        "slots=1",
    ]
    with spelling(flags=True):
        typed = " ".join(spelt(*one) for one in advice)
    assert typed == "--max-rounds --link dsl --in-process --slots 1"
    with spelling(flags=True, link="LINK"):
        assert [spelt("link"), spelt("link", "dsl")] == ["LINK", "LINK=dsl"]


def test_one_threads_spelling_is_not_anothers():
    with spelling(flags=True), ThreadPoolExecutor(1) as other:
        assert (spelt("link"), other.submit(spelt, "link").result()) == ("--link", "link")


@pytest.mark.parametrize(
    ("given", "meant"), [({"hieght_m": 3}, "height_m"), ({"lobes": "frosen"}, "frozen")]
)
def test_a_slip_gets_the_nearest_name(given, meant):
    with pytest.raises(InputError, match=f"Did you mean {meant}"):
        Macro.of(given)


def test_a_command_gets_the_flags_that_were_set():
    app, got = typer.Typer(), {}

    @app.command()
    @with_options("given", Micro)
    def command(given: dict) -> None:
        got.update(given)

    typed = "--rings 2 --rayleigh --sites a.csv --names b --names a"
    assert CliRunner().invoke(app, typed).exit_code == 0
    assert got == {"ring_count": 2, "rayleigh": True, "sites": Path("a.csv"), "names": ["b", "a"]}
    shown = CliRunner().invoke(app, "--help").output
    assert all(word in shown for word in ("Masts", "Fading", "Default: 10.", "frozen, drifting"))


def test_a_table_reaches_a_command_as_a_dict():
    app, got = typer.Typer(), {}

    @app.command()
    @with_options("options", RUN_OPTIONS)
    def command(options: dict) -> None:
        got.update(options)

    assert CliRunner().invoke(app, "--param step=0.5 --param mode=slow --seed 0").exit_code == 0
    assert got == {"parameters": {"step": 0.5, "mode": "slow"}, "seed": 0}
