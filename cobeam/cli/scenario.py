"""`cobeam scenario new`, `import` and `show`."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from cobeam.cli import display, flags, output
from cobeam.cli.flags import argument, flag, with_options
from cobeam_base.files import output_suffix, write_atomic
from cobeam_base.formats import counted
from cobeam_base.options import options_of
from scenarios.generators.registry import MODELS, AnyModelOptions
from scenarios.importing.options import ImportOptions, ScenarioOptions
from scenarios.outputs import ARRAY_SUFFIXES, check_output

if TYPE_CHECKING:
    from scenarios.scenario import Scenario

app = typer.Typer(help="Import, generate and inspect scenarios.", no_args_is_help=True)

OUT = flag(..., "The .npz or .mat file to write.", "FILE")
MOST_LISTED = 12
PERCENTILES = (0, 5, 25, 50, 75, 95, 100)
COLUMNS = {
    "station": "station",
    "antennas": "antennas",
    "snr_db": "SNR dB",
    "rank": "rank",
    "interferer": "interferer",
    "interferer_db": "against own dB",
    "interferer_rank": "its rank",
    "rest_db": "rest over noise dB",
}
MODEL_HELP = "; ".join(f"{name}: {model.about}" for name, model in MODELS.items()) + "."
OF_MODELS = [one for one in options_of(AnyModelOptions).values() if one.name != "keep_links"]
"""Any scenario has `keep_links`, so it stands with the settings."""


@app.command()
@with_options("settings", OF_MODELS, ScenarioOptions)
def new(
    settings: dict[str, Any],
    out: Path = OUT,
    model: str = flag("random", MODEL_HELP, "NAME"),
    as_json: bool = flags.JSON,
) -> None:
    """Generate a scenario: the paper's random model, or a network after TR 38.901."""
    from scenarios import spec

    output_suffix(out, *ARRAY_SUFFIXES)
    check_output(out, "scenario")
    scenario, notes, _ = spec.build({"model": model, **settings}, Path())
    scenario.save(out, private=False)
    _print_scenario(scenario, as_json, notes)
    output.note(f"Wrote {out}.")


@app.command("import")
@with_options("table", ImportOptions, ScenarioOptions)
def import_(
    files: list[Path] = argument(..., ".mat, .npy, .npz, HDF5, .csv, .xlsx or .toml."),
    out: Path = OUT,
    antennas: str | None = flag(None, "Antennas in use, if the data is padded with zeros.", "LIST"),
    row: int | None = flag(None, "Write only this station's file, for cobeam agent.", "STATION"),
    as_json: bool = flags.JSON,
    *,
    table: dict[str, Any],
) -> None:
    """Make a scenario from your covariances or channel samples."""
    from scenarios.opening import import_to

    table |= {"file": files, "antennas": antennas}
    if row is not None:
        _import_row(table, row, out, as_json)
        return
    scenario, held, notes = import_to(table, out)
    _print_scenario(scenario, as_json, notes)
    output.note(f"Wrote {out}, and the held-out samples to {held}." if held else f"Wrote {out}.")


def _import_row(table: dict[str, Any], station: int, out: Path, as_json: bool) -> None:
    from scenarios import spec

    output_suffix(out, ".npz")
    check_output(out, "station's file", spec.data_files(table, Path()))
    row, caveats = spec.build_row(table, Path(), station)
    write_atomic(out, row.to_bytes(), private=True)
    warnings = [caveat.text for caveat in caveats]
    users, antennas = row.Q.shape[:2]
    for warning in warnings:
        output.warn(warning)
    if as_json:
        sizes = {"station": station, "stations": users, "users": users, "antennas": antennas}
        if table.keys() & {"serving", "keep_links"}:
            del sizes["stations"]  # a row does not show how many there are
        output.print_json({"format": 1, **sizes, "basis": row.basis, "warnings": warnings})
    output.note(f"Wrote {out}: station {station}, with {antennas} antennas and {users} links.")


@app.command()
def show(scenario: Path | None = flags.SCENARIO_OR_EXAMPLE, as_json: bool = flags.JSON) -> None:
    """Print what a scenario holds: sizes, each user's SNR and strongest interferer, ranks."""
    _print_scenario(display.read_scenario(scenario), as_json)


def _print_scenario(scenario: "Scenario", as_json: bool, notes: Iterable[str] = ()) -> None:
    from scenarios.summary import summarise

    for line in notes:
        output.note(line)
    summary = summarise(scenario)
    if as_json:
        output.print_json(summary)
    else:
        _print_sizes(scenario, summary)
        _print_users(scenario, summary["users"])
    for warning in scenario.warnings:
        output.warn(warning)


def _print_sizes(scenario: "Scenario", summary: dict[str, Any]) -> None:
    noun = "antennas" if scenario.antennas.max() > 1 else "antenna"
    sizes = [counted(scenario.stations, "station"), f"{_span(scenario.antennas)} {noun}"]
    if scenario.users != scenario.stations:
        sizes.append(counted(scenario.users, "user"))
    if scenario.network.is_complete:
        sizes.append(counted(summary["absent_links"], "absent link"))
    else:
        sizes.append(counted(summary["listed_links"], "listed link"))
    if summary["direct_rays"]:
        sizes.append(counted(summary["direct_rays"], "direct ray"))
    output.say(f"{scenario.name or 'unnamed'}: {', '.join(sizes)}, digest {scenario.digest}")
    output.say(
        f"power {_span(scenario.power)} W, noise {_span(scenario.noise)} W, "
        f"outage {_span(scenario.outage)}, weights {_span(scenario.weights)}"
    )
    if limited := scenario.per_antenna.sum():
        output.say(f"{limited} of {scenario.stations} stations have a limit on each antenna")
    if scenario.spread is not None:
        output.say(
            f"basis {scenario.basis}: {_span(scenario.sample_count, 'g')} samples a link, "
            f"and a spread of {_span(scenario.spread, '.2g')} on the direct links"
        )


def _print_users(scenario: "Scenario", users: list[dict[str, Any]]) -> None:
    columns = dict(COLUMNS)
    if not scenario.rest.any():
        del columns["rest_db"]
    if len(users) > MOST_LISTED:
        del columns["station"], columns["interferer"]
        spreads = {name: _percentiles([one[key] for one in users]) for key, name in columns.items()}
        output.print_columns({"of users": [f"{level}%" for level in PERCENTILES], **spreads})
        return
    if [user["station"] for user in users] == list(range(scenario.stations)):
        del columns["station"]
    cells = {name: [_cell(user[key]) for user in users] for key, name in columns.items()}
    output.print_columns({"user": range(len(users)), **cells})


def _percentiles(levels: list[float | None]) -> list[str]:
    """A user without a value, such as one that hears no interferer, ranks lowest."""
    from cobeam_maths.utility import percentiles

    ordered = sorted(levels, key=lambda level: -math.inf if level is None else level)
    return [_cell(ordered[place]) for place in percentiles(range(len(ordered)), PERCENTILES)]


def _span(array: Any, form: str = ".4g") -> str:
    low, high = format(array.min(), form), format(array.max(), form)
    return low if low == high else f"{low} to {high}"


def _cell(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}" if isinstance(value, float) else str(value)
