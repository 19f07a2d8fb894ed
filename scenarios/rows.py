"""One station's share of a scenario, and the file that carries it. Agents import this."""

import io
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios import covariance

ROW_FORMAT = 1


@dataclass(frozen=True, eq=False)
class StationRow:
    """The links that leave one station, in physical units.

    Q: (K, n, n), cut to the station's n antennas. power: W. noise: (K,), W.
    start: (n,), a beam to begin from, in sqrt(W), or None.
    """

    station: int
    Q: np.ndarray
    power: float
    noise: np.ndarray
    start: np.ndarray | None = None

    def scaled(self) -> np.ndarray:
        """Q[j] · power / noise[j], in which the noise and the power limit are both 1."""
        return self.Q * (self.power / self.noise)[:, None, None]

    def to_bytes(self) -> bytes:
        """The content of a .npz file that `read_row` opens."""
        arrays: dict[str, Any] = {
            "row_format": ROW_FORMAT,
            "station": self.station,
            "Q": self.Q,
            "power": self.power,
            "noise": self.noise,
        }
        if self.start is not None:
            arrays["start"] = self.start
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()


def checked_row(station: Any, Q: Any, power: Any, noise: Any, start: Any = None) -> StationRow:
    """A row from arrays that nothing has checked yet."""
    Q = covariance.as_numbers("Q", Q)
    if Q.ndim != 3 or Q.shape[1] != Q.shape[2] or not Q.size:
        raise InputError(f"Q has shape {Q.shape}, but one station's row must be (K, n, n).")
    station = values.whole("station", station, 0, len(Q) - 1)
    power = float(values.positive("power", power, 1)[0])
    if start is not None:
        start = covariance.as_numbers("start", start).astype(complex)
        if start.shape != Q.shape[1:2] or not np.isfinite(start).all():
            raise InputError(f"start must hold {Q.shape[1]} finite numbers, one per antenna.")
    noise = values.positive("noise", noise, len(Q))
    return StationRow(station, covariance.clean(Q[None], station)[0], power, noise, start)


def read_row(path: str | os.PathLike[str]) -> StationRow:
    # Here, because an agent that `cobeam run` starts gets its row through a pipe.
    from scenarios.importing.readers.numpy_files import open_npz
    from scenarios.importing.readers.variable import naming

    with naming(path):
        found = open_npz(path)
        if not {"row_format", "station", "Q", "power", "noise"} <= found.keys():
            raise InputError(
                "this is not one station's file. Make those with `cobeam deploy`, "
                "or with `cobeam scenario import --row`."
            )
        arrays = {name: variable.load() for name, variable in found.items()}
        if arrays["row_format"].tolist() != ROW_FORMAT:
            raise InputError(f"this cobeam reads station files of format {ROW_FORMAT}. Update it.")
        station = arrays["station"].tolist()
        return checked_row(
            station, arrays["Q"], arrays["power"], arrays["noise"], arrays.get("start")
        )
