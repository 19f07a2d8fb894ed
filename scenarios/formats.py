"""The kinds of array file that cobeam writes, with their format numbers.

Each is a .npz or .mat of named arrays. Only the newest format is written. Every earlier one opens
as it is, because a later format only added arrays whose defaults say what the earlier one meant.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from cobeam_base.errors import InputError
from scenarios.readers.variable import Variables, numbers_in


@dataclass(frozen=True)
class Kind:
    name: str
    key: str
    """The array that holds the format number."""
    format: int

    def check(self, found: Variables) -> None:
        """Refuse a file of a format that is not known."""
        stored = numbers_in(found, self.key).ravel().tolist()
        if len(stored) != 1 or stored[0] not in range(1, self.format + 1):
            raise InputError(
                f"{self.key} is {stored[:3]}, but this cobeam reads {self.name} up to format "
                f"{self.format}. Update it."
            )

    def encode(self, arrays: Mapping[str, ArrayLike | None], suffix: str) -> bytes:
        """An array that is None is left out."""
        present = {name: array for name, array in arrays.items() if array is not None}
        return encode({self.key: self.format, **present}, suffix)


SCENARIO = Kind("scenarios", "scenario_format", 3)
ROW = Kind("station files", "row_format", 3)
SAMPLES = Kind("held-out samples", "samples_format", 1)

SETTINGS = ("noise", "power", "outage", "weights", "antennas", "per_antenna")  # the arrays beside Q
BY_STATION = ("power", "antennas", "per_antenna")  # the other settings are by user
LINK_ARRAYS = ("serving", "link_station", "link_user", "rest", "mean")
SAMPLING = ("sample_count", "spread")


class About(msgspec.Struct):
    """What of a scenario is no array: JSON in ASCII, which MATLAB and Octave read alike."""

    name: str
    links: list[dict[str, Any]]


def encode(arrays: Mapping[str, ArrayLike], suffix: str, compress: bool = False) -> bytes:
    """The content of a .npz or .mat file that holds these arrays."""
    buffer = io.BytesIO()
    if suffix == ".npz":
        save = np.savez_compressed if compress else np.savez
        save(buffer, **arrays)  # type: ignore[arg-type]
    else:
        from scipy.io import savemat

        if any(np.asarray(array).nbytes >= 2**31 for array in arrays.values()):
            raise InputError("a .mat file holds at most 2 GiB an array. Save a .npz instead.")
        savemat(buffer, arrays, do_compression=compress, oned_as="column")
    return buffer.getvalue()
