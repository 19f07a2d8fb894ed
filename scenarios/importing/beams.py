"""Beams, and other plain arrays, made by other programs."""

import os
from pathlib import Path

import numpy as np

from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.reading import naming
from scenarios.importing.source import name_axes
from scenarios.readers import csv_files, files
from scenarios.readers.variable import Variables, with_parts_joined

BEAM_COLUMNS = {
    word: meaning
    for word, meaning in csv_files.NAMES.items()
    if meaning in ("station", "antenna", "re", "im", "value")
}


def read_array(path: str | os.PathLike[str], variable: str) -> np.ndarray:
    """The named array of any file that we read, with its axes in the order its maker saw.

    A file that holds one array only gives that one, whatever its name. MATLAB drops last axes
    of length 1, which the caller must restore.
    """
    with naming(path):
        found = files.open_file(path)
        return files.plain_array(found, _name(found, variable))


def read_beams(
    path: str | os.PathLike[str], stations: int, antennas: int, caveats: list[Caveat] | None = None
) -> np.ndarray:
    """(K, Nt) complex beams in sqrt(W), one row a station.

    What was left out of a table is added to `caveats`.
    """
    wanted = (stations, antennas)
    with naming(path):
        beams = np.array(_read(Path(path), wanted, [] if caveats is None else caveats), complex)
        if 1 in wanted and beams.size == np.prod(wanted) and beams.squeeze().ndim <= 1:
            beams = beams.reshape(wanted)
        if beams.shape != wanted:
            fix = "Give one row for each station, and one column for each antenna."
            if beams.shape == wanted[::-1]:
                fix = "Transpose it without conjugating: beams.' in MATLAB, beams.T in NumPy."
            raise InputError(f"beams has shape {beams.shape}, but must be {wanted}. {fix}")
    return beams


def _read(path: Path, wanted: tuple[int, int], caveats: list[Caveat]) -> np.ndarray:
    if path.suffix.lower() in files.TABLE_SUFFIXES:
        table = csv_files.read_table(path, BEAM_COLUMNS, wanted)
        caveats += table.caveats
        return table.load()
    found = files.open_file(path)
    name = _name(found, "beams")
    parts = files.gather(found, name)
    if parts.ndim:  # a cell for each station
        return name_axes(parts, ["station", "antenna"], name).take({})
    return parts.item().load()


def _name(found: Variables, wanted: str) -> str:
    found = with_parts_joined(found)
    lone = len(found) == 1 and wanted.partition(".")[0] not in found
    return files.only_array(found) if lone else wanted
