"""Sites and users from a table of x and y in metres."""

from pathlib import Path

import numpy as np

from cobeam_base.errors import InputError
from scenarios.importing.readers.tables import Table
from scenarios.importing.readers.variable import naming

SPELLINGS = {
    "x": "x xm east easting",
    "y": "y ym north northing",
    "azimuth": "azimuth azimuthdeg",
}
NAMES = {word: meaning for meaning, words in SPELLINGS.items() for word in words.split()}


def read_coordinates(path: Path) -> np.ndarray:
    """Rows of x, y, and azimuth if the table has that column."""
    with naming(path):
        table = Table(path)
        header = table.header(NAMES, least=2)
        if header is None or not {"x", "y"} <= header[1].keys():
            raise InputError(
                "it needs a header with the columns x and y, in metres. "
                "Convert latitude and longitude first."
            )
        data = table.columns(*header)
        return np.column_stack([data[name] for name in SPELLINGS if name in data])
