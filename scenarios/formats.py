"""The kinds of array file that cobeam writes, with their format numbers and migrations.

Each is a .npz or .mat of named arrays. Every earlier format opens; only the newest is written.
"""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base.errors import InputError
from scenarios.readers.variable import Variables, numbers_in


@dataclass(frozen=True)
class Kind:
    name: str
    key: str
    """The array that holds the format number."""
    migrations: tuple[Callable[[Variables], Variables], ...] = ()
    """The first turns format 1 into format 2, and so on."""

    @property
    def format(self) -> int:
        return len(self.migrations) + 1

    def migrate(self, found: Variables) -> Variables:
        """The variables of a file of any format, as the newest format holds them."""
        stored = numbers_in(found, self.key).ravel().tolist()
        if len(stored) != 1 or stored[0] not in range(1, self.format + 1):
            raise InputError(
                f"{self.key} is {stored[:3]}, but this cobeam reads {self.name} up to format "
                f"{self.format}. Update it."
            )
        for migration in self.migrations[int(stored[0].real) - 1 :]:
            found = migration(found)
        return found

    def encode(self, arrays: Mapping[str, ArrayLike], suffix: str) -> bytes:
        return encode({self.key: self.format, **arrays}, suffix)


def _as_it_is(found: Variables) -> Variables:
    """The next format only added arrays, and their defaults say what the earlier one meant."""
    return found


SCENARIO = Kind("scenarios", "scenario_format", (_as_it_is,))
ROW = Kind("station files", "row_format", (_as_it_is,))
SAMPLES = Kind("held-out samples", "samples_format")


def encode(arrays: Mapping[str, ArrayLike], suffix: str) -> bytes:
    """The content of a .npz or .mat file that holds these arrays."""
    buffer = io.BytesIO()
    if suffix == ".npz":
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
    else:
        from scipy.io import savemat

        if any(np.asarray(array).nbytes >= 2**31 for array in arrays.values()):
            raise InputError("a .mat file holds at most 2 GiB an array. Save a .npz instead.")
        savemat(buffer, arrays, oned_as="column")
    return buffer.getvalue()
