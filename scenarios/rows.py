"""One station's share of a scenario, and the file that carries it. Agents import this.

The file holds `row_format`, `station`, `Q`, `power`, `noise`, the `users` of its links and `rest`.
It may add `mean`, a `start` beam, and a schedule's `start_users` and `start_shares`. A row from
samples adds the least `sample_count` and the largest `spread` of its import.
"""

import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base import values
from cobeam_base.caveats import Basis
from cobeam_base.errors import InputError
from scenarios import covariance
from scenarios.covariance import checked_rest, numbers_from_zero
from scenarios.estimate import basis_of


@dataclass(frozen=True, eq=False)
class StationRow:
    """The n links that leave one station, in physical units, cut to its Nt antennas.

    Q: (n, Nt, Nt). power: W. mean: (n, Nt), the direct rays, or None.
    users: (n,), rising: whom each link reaches.
    noise, rest: (n,), in W, at those users.
    start: where to begin, in √W: None, a beam (Nt,), or a schedule's beams (S, Nt), each with
    its user (or −1) in `start_users` and its share of the time in `start_shares`.
    sample_count, spread: if it is from an import of samples, the fewest that any link had there,
    and the largest spread of a direct link.
    per_antenna: whether no antenna may send more than `power` / Nt.
    """

    station: int
    Q: np.ndarray
    power: float
    noise: np.ndarray
    users: np.ndarray
    rest: np.ndarray
    start: np.ndarray | None = None
    mean: np.ndarray | None = None
    start_users: np.ndarray | None = None
    start_shares: np.ndarray | None = None
    sample_count: int | None = None
    spread: float | None = None
    per_antenna: bool = False

    @property
    def basis(self) -> Basis:
        return basis_of(self.spread)

    def scaled(self) -> np.ndarray:
        """Q · power / (noise + rest), in which the noise and the power limit are both 1."""
        return self.Q * self._scale[:, None, None]

    def scaled_mean(self) -> np.ndarray | None:
        return None if self.mean is None else self.mean * np.sqrt(self._scale)[:, None]

    @property
    def _scale(self) -> np.ndarray:
        return self.power / (self.noise + self.rest)

    def to_bytes(self) -> bytes:
        """The content of a .npz file that `read_row` opens."""
        from scenarios.formats import ROW

        return ROW.encode(vars(self), ".npz")


def checked_row(
    station: int, Q: ArrayLike, power: ArrayLike, noise: ArrayLike, **optional: ArrayLike
) -> StationRow:
    """A row from arrays that nothing has checked yet. `optional` holds its other fields."""
    Q = covariance.as_numbers("Q", Q)
    if Q.ndim != 3 or Q.shape[1] != Q.shape[2] or not Q.shape[1]:
        raise InputError(f"Q has shape {Q.shape}, but one station's row must be (K, n, n).")
    station = values.whole("station", station, 0, 1e9 if "users" in optional else len(Q) - 1)
    power = float(values.positive("power", power, 1)[0])
    extras: dict[str, Any] = _start(optional, Q.shape[1]) if "start" in optional else {}
    extras["per_antenna"] = bool(values.flags("per_antenna", optional.get("per_antenna", 0), 1)[0])
    if "spread" in optional:
        extras["spread"] = float(values.reals("spread", optional["spread"]).max(initial=0))
    if "sample_count" in optional:
        (count,) = values.positive("sample_count", optional["sample_count"], 1)
        extras["sample_count"] = int(count)
    if not len(Q):  # a station that has no user, and that nobody hears
        none = np.zeros(0)
        return StationRow(station, Q.astype(complex), power, none, none.astype(int), none, **extras)
    users = numbers_from_zero("users", optional.get("users", range(len(Q))))
    if len(users) != len(Q) or (np.diff(users) <= 0).any():
        raise InputError(f"users must hold {len(Q)} rising numbers: one for each link of Q.")
    ends = (np.full(len(Q), station), users)
    Q, mean = covariance.clean(Q, ends), None
    if "mean" in optional:
        mean = covariance.checked_rays(covariance.as_numbers("mean", optional["mean"]), Q, ends)
    noise = values.positive("noise", noise, len(Q))
    rest = checked_rest(optional.get("rest", 0.0), len(Q))
    return StationRow(station, Q, power, noise, users, rest, mean=mean, **extras)


def _start(given: dict[str, ArrayLike], antennas: int) -> dict[str, np.ndarray]:
    """The fields of a row that say where to begin."""
    start = covariance.as_numbers("start", given["start"]).astype(complex)
    if start.ndim not in (1, 2) or start.shape[-1] != antennas or not np.isfinite(start).all():
        raise InputError(f"start must hold {antennas} finite numbers, one per antenna.")
    if start.ndim == 1:
        return {"start": start}
    users = values.reals("start_users", given.get("start_users", ()))
    shares = values.reals("start_shares", given.get("start_shares", ()))
    if not users.shape == shares.shape == start.shape[:1]:
        raise InputError(f"give start_users and start_shares for all {len(start)} beams of start.")
    if (users < -1).any() or (users % 1 != 0).any() or (shares < 0).any() or (shares > 1).any():
        raise InputError("start_users must be users or -1, and start_shares from 0 to 1.")
    return {"start": start, "start_users": users.astype(np.int64), "start_shares": shares}


def read_row(path: str | os.PathLike[str]) -> StationRow:
    # Here, because an agent that `cobeam run` starts gets its row through a pipe.
    from cobeam_base.reading import naming
    from scenarios.formats import ROW
    from scenarios.readers.files import open_npz
    from scenarios.readers.variable import numbers_in

    with naming(path):
        found = open_npz(path)
        if not {ROW.key, "station", "Q", "power", "noise"} <= found.keys():
            raise InputError(
                "this is not one station's file. Make those with `cobeam deploy`, "
                "or with `cobeam scenario import --row`."
            )
        ROW.check(found)
        names = found.keys() & {field.name for field in fields(StationRow)}
        arrays = {name: numbers_in(found, name) for name in names}
        return checked_row(arrays.pop("station").tolist(), **arrays)
