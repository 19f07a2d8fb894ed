"""One station's share of a scenario, and the file that carries it. Agents import this."""

import os
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios import covariance
from scenarios.covariance import checked_rest, numbers_from_zero


@dataclass(frozen=True, eq=False)
class StationRow:
    """The n links that leave one station, in physical units, cut to its Nt antennas.

    Q: (n, Nt, Nt). power: W. mean: (n, Nt), the direct rays, or None.
    users: (n,), rising: whom each link reaches; by default, link j reaches user j.
    noise, rest: (n,), in W, at those users.
    start: where to begin, in √W: None, a beam (Nt,), or a schedule's beams (S, Nt), each with
    its user (or −1) in `start_users` and its share of the time in `start_shares`.
    """

    station: int
    Q: np.ndarray
    power: float
    noise: np.ndarray
    start: np.ndarray | None = None
    users: Any = None
    rest: Any = None
    mean: np.ndarray | None = None
    start_users: np.ndarray | None = None
    start_shares: np.ndarray | None = None

    def __post_init__(self) -> None:
        if self.users is None:
            object.__setattr__(self, "users", np.arange(len(self.Q)))
        if self.rest is None:
            object.__setattr__(self, "rest", np.zeros(len(self.Q)))

    def scaled(self) -> np.ndarray:
        """Q · power / (noise + rest), in which the noise and the power limit are both 1."""
        return self.Q * self._scale[:, None, None]

    def scaled_mean(self) -> np.ndarray | None:
        return None if self.mean is None else self.mean * np.sqrt(self._scale)[:, None]

    @property
    def rest_share(self) -> np.ndarray:
        return self.rest / (self.noise + self.rest)

    @property
    def _scale(self) -> np.ndarray:
        return self.power / (self.noise + self.rest)

    def to_bytes(self) -> bytes:
        """The content of a .npz file that `read_row` opens."""
        from scenarios.formats import ROW

        arrays = {name: array for name, array in vars(self).items() if array is not None}
        return ROW.encode(arrays, ".npz")


def checked_row(
    station: int,
    Q: ArrayLike,
    power: ArrayLike,
    noise: ArrayLike,
    start: ArrayLike | None = None,
    users: ArrayLike | None = None,
    rest: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    start_users: ArrayLike | None = None,
    start_shares: ArrayLike | None = None,
) -> StationRow:
    """A row from arrays that nothing has checked yet."""
    Q = covariance.as_numbers("Q", Q)
    if Q.ndim != 3 or Q.shape[1] != Q.shape[2] or not Q.shape[1]:
        raise InputError(f"Q has shape {Q.shape}, but one station's row must be (K, n, n).")
    station = values.whole("station", station, 0, len(Q) - 1 if users is None else 1e9)
    power = float(values.positive("power", power, 1)[0])
    start, start_users, start_shares = _start(start, start_users, start_shares, Q.shape[1])
    if not len(Q):  # a station that has no user, and that nobody hears
        row = StationRow(station, Q.astype(complex), power, np.zeros(0), start)
        return replace(row, start_users=start_users, start_shares=start_shares)
    users = np.arange(len(Q)) if users is None else numbers_from_zero("users", users)
    if len(users) != len(Q) or (np.diff(users) <= 0).any():
        raise InputError(f"users must hold {len(Q)} rising numbers: one for each link of Q.")
    ends = (np.full(len(Q), station), users)
    Q = covariance.clean(Q, *ends)
    if mean is not None:
        mean = covariance.checked_rays(covariance.as_numbers("mean", mean), Q, *ends)
    noise = values.positive("noise", noise, len(Q))
    rest = checked_rest(0.0 if rest is None else rest, len(Q))
    return StationRow(station, Q, power, noise, start, users, rest, mean, start_users, start_shares)


def _start(
    start: ArrayLike | None, users: ArrayLike | None, shares: ArrayLike | None, antennas: int
) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None]:
    if start is None:
        return None, None, None
    start = covariance.as_numbers("start", start).astype(complex)
    if start.ndim not in (1, 2) or start.shape[-1] != antennas or not np.isfinite(start).all():
        raise InputError(f"start must hold {antennas} finite numbers, one per antenna.")
    if start.ndim == 1:
        return start, None, None
    if users is None or shares is None or {np.shape(users), np.shape(shares)} != {start.shape[:1]}:
        raise InputError(
            f"start has {len(start)} beams: give as many start_users and start_shares."
        )
    users, shares = values.reals("start_users", users), values.reals("start_shares", shares)
    if (users < -1).any() or (users % 1 != 0).any() or (shares < 0).any() or (shares > 1).any():
        raise InputError("start_users must be users or -1, and start_shares from 0 to 1.")
    return start, users.astype(np.int64), shares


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
        found = ROW.migrate(found)
        names = found.keys() & {field.name for field in fields(StationRow)}
        arrays = {name: numbers_in(found, name) for name in names}
        return checked_row(arrays.pop("station").tolist(), **arrays)
