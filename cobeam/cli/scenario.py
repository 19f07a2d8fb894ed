"""`cobeam scenario new` and `show`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from cobeam.cli import data_options as data
from cobeam.cli import output
from cobeam.cli.data_options import option

if TYPE_CHECKING:
    from scenarios.scenario import Scenario

app = typer.Typer(help="Import, generate and inspect scenarios.", no_args_is_help=True)

SETTINGS = "Settings: one number, or one for each station with commas"
RANDOM = "The random model"
HEX = "The hex model"
Out = Annotated[Path, typer.Option(help="The .npz or .mat file to write.", metavar="FILE")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")]
Power = Annotated[str | None, option("Each station's power limit, W.", SETTINGS, "W")]
PowerDbm = Annotated[str | None, option("The same in dBm.", SETTINGS, "DBM")]
Noise = Annotated[str | None, option("Noise power at each user, W.", SETTINGS, "W")]
NoiseDbm = Annotated[str | None, option("The same in dBm.", SETTINGS, "DBM")]
Outage = Annotated[str | None, option("Outage target; 0.1 by default.", SETTINGS, "SHARE")]
Weights = Annotated[str | None, option("Priorities; equal by default.", SETTINGS, "LIST")]
Name = Annotated[str | None, typer.Option(help="A name for tables and plots.")]
Loading = Annotated[
    float | None,
    typer.Option(help="Diagonal loading of the cross links, such as -30.", metavar="DB"),
]


@app.command()
def new(
    out: Out,
    model: Annotated[
        str, typer.Option(help="random (the paper's) or hex (urban macro).", metavar="NAME")
    ] = "random",
    antennas: Annotated[
        str | None, typer.Option(help="8 by default; hex takes one for each station too.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same scenario.")] = 0,
    stations: Annotated[int | None, option("4 by default.", RANDOM)] = None,
    snr_db: Annotated[float | None, option("Power over noise; 10 by default.", RANDOM)] = None,
    eta: Annotated[float | None, option("Cross link strength; 0.4 by default.", RANDOM)] = None,
    rank: Annotated[int | None, option("Of each covariance; full by default.", RANDOM)] = None,
    rings: Annotated[int | None, option("1 (the default) is 21 cells, 2 is 57.", HEX)] = None,
    sites: Annotated[
        Path | None, option("A CSV of x, y and perhaps azimuth, in place of rings.", HEX, "FILE")
    ] = None,
    users: Annotated[Path | None, option("A CSV of x, y: a user a station.", HEX, "FILE")] = None,
    site_distance_m: Annotated[float | None, option("500 by default.", HEX)] = None,
    carrier_ghz: Annotated[float | None, option("3.5 by default.", HEX)] = None,
    bandwidth_mhz: Annotated[float | None, option("Sets the noise; 20 by default.", HEX)] = None,
    height_m: Annotated[float | None, option("Of the stations; 25 by default.", HEX)] = None,
    tilt_deg: Annotated[float | None, option("Downwards; 12 by default.", HEX)] = None,
    spacing_wavelengths: Annotated[
        float | None, option("Of antennas; 0.5 by default.", HEX)
    ] = None,
    power: Power = None,
    power_dbm: PowerDbm = None,
    noise: Noise = None,
    noise_dbm: NoiseDbm = None,
    outage: Outage = None,
    weights: Weights = None,
    loading_db: Loading = None,
    name: Name = None,
    as_json: Json = False,
) -> None:
    """Generate a scenario: the paper's random model, or a macro network after TR 38.901."""
    settings = data.given(locals(), "out", "as_json")
    from scenarios import opening

    opening.check_output(out)
    scenario = opening.generate(**settings)
    opening.save_scenario(scenario, out)
    print_scenario(scenario, as_json)
    output.note(f"Wrote {out}.")


@app.command()
def show(
    scenario: Annotated[
        Path | None, typer.Argument(help=".npz, .mat or .toml; without it, the bundled example.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Print what a scenario holds: sizes, each user's SNR and strongest interferer, ranks."""
    from scenarios.example import example
    from scenarios.opening import load

    print_scenario(example() if scenario is None else load(scenario), as_json)


def print_scenario(scenario: "Scenario", as_json: bool) -> None:
    from cobeam.cli.output import print_columns
    from scenarios.summary import summarise

    summary = summarise(scenario)
    if as_json:
        output.print_json(summary)
    else:
        output.say(
            f"{scenario.name}: {scenario.stations} stations, {_span(scenario.antennas)} antennas, "
            f"{summary['absent_links']} absent links, digest {scenario.digest}"
        )
        output.say(
            f"power {_span(scenario.power)} W, noise {_span(scenario.noise)} W, "
            f"outage {_span(scenario.outage)}, weights {_span(scenario.weights)}"
        )
        keys = ("antennas", "snr_db", "rank", "interferer", "interferer_db", "interferer_rank")
        print_columns(
            ("user", "antennas", "SNR dB", "rank", "interferer", "against own dB", "its rank"),
            [(j, *(_cell(user[key]) for key in keys)) for j, user in enumerate(summary["users"])],
        )
    for warning in scenario.warnings:
        output.warn(warning)


def _span(array: Any) -> str:
    low, high = f"{array.min():.4g}", f"{array.max():.4g}"
    return low if low == high else f"{low} to {high}"


def _cell(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}" if isinstance(value, float) else str(value)
