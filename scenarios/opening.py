"""Loading, generating and saving scenarios, and the two that come with cobeam."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from scenarios import stored
from scenarios.formats import SAMPLES
from scenarios.outputs import ARRAY_SUFFIXES, check_output
from scenarios.rows import StationRow
from scenarios.scenario import Scenario
from scenarios.spec import build, build_row, data_files, from_table


def load(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], **options: Any
) -> Scenario:
    """Read a scenario file (.npz, .mat or .toml), or import one or more files of channel data.

    The options are the flags of `cobeam scenario import`, with _ for -, such as
    `preset="sionna-rt"` or `power_dbm=30`. They overrule the file's own settings. Whatever
    looked wrong is in the scenario's `warnings`.
    """
    return from_table({"file": path, **options}, Path())


def generate(model: str = "random", **settings: Any) -> Scenario:
    """Draw a scenario from a model: the paper's `random`, or another of `scenario new`.

    The settings are the flags of `cobeam scenario new`, with _ for -.
    """
    return from_table({"model": model, **settings}, Path())


def save_scenario(
    scenario: Scenario, path: str | os.PathLike[str], *, private: bool = True
) -> None:
    """Write a .npz or .mat file that `load` reads back to the last bit.

    private: only its owner may read a new file, as channels tell where users are.
    """
    write_atomic(path, stored.encode_scenario(scenario, array_suffix(path)), private=private)


def array_suffix(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in ARRAY_SUFFIXES:
        raise InputError(f"cannot write {path}: the name must end in .npz or .mat.")
    return suffix


def import_to(table: dict[str, Any], out: Path) -> tuple[Scenario, Path | None, list[str]]:
    """Import and save a scenario, with any held-out samples beside it.

    Returns it, the path of those samples, and notes on what was understood.
    """
    inputs = data_files(table, Path())
    suffix = array_suffix(out)
    check_output(out, "scenario", inputs)
    scenario, notes, imported = build(table, Path(), importing=True)
    held_path = None
    if imported is not None and imported.held_out is not None:
        held_path = out.with_stem(f"{out.stem}-held-out")
        check_output(held_path, "file of held-out samples", inputs)
        arrays = {"samples": imported.held_out.samples()}
        write_atomic(held_path, SAMPLES.encode(arrays, suffix), private=True)
    save_scenario(scenario, out)
    return scenario, held_path, imported.notes if imported else notes


def import_row_to(
    table: dict[str, Any], station: int, out: Path
) -> tuple[StationRow, list[Caveat]]:
    """Import and save one station's file. Returns it with any caveats."""
    if out.suffix.lower() != ".npz":
        raise InputError(f"cannot write {out}: the name of a station's file must end in .npz.")
    check_output(out, "station's file", data_files(table, Path()))
    row, caveats = build_row(table, Path(), station)
    write_atomic(out, row.to_bytes(), private=True)
    return row, caveats


def example() -> Scenario:
    """The paper's random model at its defaults: four cells, 8 antennas, 10 dB, η = 0.4."""
    return generate("random", name="four-cell example")


def demo(cells: int = 3, antennas: str | None = None) -> Scenario:
    """The network of `make demo` and `docker compose up`, on which beams serve every user well."""
    return generate("uma", stations=cells, antennas=antennas)
