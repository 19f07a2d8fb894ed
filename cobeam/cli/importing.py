"""`cobeam scenario import`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.cli import output
from cobeam.cli.flags import with_options
from cobeam.cli.scenario import Json, Out, print_scenario
from scenarios.importing.options import ImportOptions, ScenarioOptions


@with_options("table", ImportOptions, ScenarioOptions)
def import_(
    files: Annotated[
        list[Path], typer.Argument(help=".mat, .npy, .npz, HDF5, .csv, .xlsx or .toml.")
    ],
    out: Out,
    antennas: Annotated[
        str | None,
        typer.Option(help="Antennas in use, if the data is padded with zeros.", metavar="LIST"),
    ] = None,
    row: Annotated[
        int | None,
        typer.Option(help="Write only this station's file, for cobeam agent.", metavar="STATION"),
    ] = None,
    as_json: Json = False,
    *,
    table: dict[str, Any],
) -> None:
    """Make a scenario from your covariances or channel samples."""
    table |= {"file": files, "antennas": antennas}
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

    row, caveats = import_row_to(table, station, out)
    warnings = [caveat.text for caveat in caveats]
    users, antennas = row.Q.shape[:2]
    for warning in warnings:
        output.warn(warning)
    if as_json:
        sizes = {"station": station, "stations": users, "users": users, "antennas": antennas}
        if table.keys() & {"serving", "keep_links"}:
            del sizes["stations"]  # a row does not show how many there are
        output.print_json({"format": 1, **sizes, "warnings": warnings})
    output.note(f"Wrote {out}: station {station}, with {antennas} antennas and {users} links.")
