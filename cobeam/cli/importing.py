"""`cobeam scenario import`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.cli import data_options as data
from cobeam.cli import output
from cobeam.cli.data_options import option
from cobeam.cli.scenario import (
    SETTINGS,
    Json,
    Loading,
    Name,
    Noise,
    NoiseDbm,
    Out,
    Outage,
    Power,
    PowerDbm,
    Weights,
    print_scenario,
)

HOLDING = "Holding samples back for cobeam verify"


def import_(
    files: Annotated[list[Path], typer.Argument(help=".mat, .npy, .npz, HDF5, .csv or .toml.")],
    out: Out,
    preset: data.Preset = None,
    axes: data.Axes = None,
    convention: data.Convention = None,
    variable: data.Variables = None,
    stations: data.Stations = None,
    users: data.Users = None,
    select: data.Select = None,
    drop: data.Drop = None,
    average: data.Average = None,
    subcarriers: data.Subcarriers = None,
    power: Power = None,
    power_dbm: PowerDbm = None,
    noise: Noise = None,
    noise_dbm: NoiseDbm = None,
    outage: Outage = None,
    weights: Weights = None,
    antennas: Annotated[
        str | None, option("Antennas in use, if the data is padded with zeros.", SETTINGS, "LIST")
    ] = None,
    hold_out: Annotated[
        float | None, option("The share to hold back, such as 0.5.", HOLDING, "SHARE")
    ] = None,
    hold_out_axis: Annotated[
        str | None, option("The axis to cut; time by default.", HOLDING, "AXIS")
    ] = None,
    hold_out_blocks: Annotated[
        int | None, option("How many contiguous blocks; 1 by default.", HOLDING, "N")
    ] = None,
    loading_db: Loading = None,
    name: Name = None,
    row: Annotated[
        int | None,
        typer.Option(help="Write only this station's file, for cobeam agent.", metavar="STATION"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Make a scenario from your covariances or channel samples."""
    table = {"file": files, **data.given(locals(), "files", "out", "row", "as_json")}
    from scenarios import opening

    if row is not None:
        _import_row(table, row, out, as_json)
        return
    built, held_out = opening.import_to(table, out)
    for line in built.imported.notes if built.imported else ():
        output.note(line)
    print_scenario(built.scenario, as_json)
    output.note(
        f"Wrote {out}" + (f", and the held-out samples to {held_out}." if held_out else ".")
    )


def _import_row(table: dict[str, Any], station: int, out: Path, as_json: bool) -> None:
    from scenarios.opening import import_row_to

    row, warnings = import_row_to(table, station, out)
    users, antennas = row.Q.shape[:2]
    for warning in warnings:
        output.warn(warning)
    if as_json:
        sizes = {"station": station, "stations": users, "antennas": antennas}
        output.print_json({"format": 1, **sizes, "warnings": warnings})
    output.note(f"Wrote {out}: station {station} of {users}, with {antennas} antennas.")
