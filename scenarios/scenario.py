"""A validated network: its covariances, and the settings of each station and user."""

import hashlib
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from beamforming.network import Network
from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.links import checked_links
from scenarios import covariance
from scenarios.layout import Layout
from scenarios.limits import check_network_size
from scenarios.rows import StationRow

PLAUSIBLE_SNR_DB = (-30, 100)


class _Finding(str):
    """A warning worked out from the arrays, which `dataclasses.replace` must not carry over."""


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """K stations, each serving the user of the same number. Holding one means it is valid.

    Q: (K, K, Nt, Nt). Q[k, j] = E[h hᴴ] from station k to user j, who receives hᴴw.
    noise: power at each user, W. power: limit on ‖w‖² at each station, W.
    outage: each user's target ε. weights: priorities, scaled to sum to 1.
    antennas: how many of the Nt each station has; the rest of its row is zero.
    Give those five as one number or as K. They are held as read-only (K,) arrays.

    links: backhaul links set one by one. layout: positions, for the map.
    warnings: what looked wrong in the input.
    """

    Q: np.ndarray
    noise: Any = 1.0
    power: Any = 1.0
    outage: Any = 0.1
    weights: Any = None
    antennas: Any = None
    _: KW_ONLY
    name: str = ""
    links: tuple[dict[str, Any], ...] = ()
    layout: Layout | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        Q = _shaped(self.Q)
        stations, size = Q.shape[1:3]
        antennas = size if self.antennas is None else self.antennas
        arrays = {
            "noise": values.positive("noise", self.noise, stations, " It is in W, not dBm."),
            "power": values.positive("power", self.power, stations, " It is in W, not dBm."),
            "outage": _outage(self.outage, stations),
            "weights": _weights(self.weights, stations),
            "antennas": values.antenna_counts(antennas, stations, size),
            "Q": covariance.clean(Q),
        }
        for field, array in arrays.items():
            array.flags.writeable = False
            object.__setattr__(self, field, array)
        self._check_padding()
        self._check_extras()
        object.__setattr__(self, "links", checked_links(self.links, stations))
        given = [text for text in self.warnings if not isinstance(text, _Finding)]
        object.__setattr__(self, "warnings", (*given, *map(_Finding, self._findings())))

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {self.stations} stations, {self.Q.shape[2]} antennas>"

    @property
    def stations(self) -> int:
        return len(self.Q)

    @cached_property
    def network(self) -> Network:
        """Who serves whom, and which links exist."""
        return Network.complete(self.stations)

    @cached_property
    def digest(self) -> str:
        """Sixteen hex digits that change with anything that affects the rates."""
        hasher = hashlib.sha256(repr(self.Q.shape).encode())
        for array in (*self.Q, self.noise, self.power, self.outage, self.weights, self.antennas):
            hasher.update(np.ascontiguousarray(array + 0.0).data)  # adding 0.0 turns −0 into 0
        return hasher.hexdigest()[:16]

    def row(self, station: int) -> StationRow:
        """All that this station may know of the channels."""
        station = values.whole("station", station, 0, self.stations - 1)
        size = self.antennas[station]
        Q = self.Q[station, :, :size, :size]
        return StationRow(station, Q, float(self.power[station]), self.noise)

    def _check_padding(self) -> None:
        for station in np.flatnonzero(self.antennas < self.Q.shape[2]):
            if self.Q[station, :, self.antennas[station] :].any():
                raise InputError(
                    f"antennas gives station {station} only {self.antennas[station]}, but "
                    f"Q[{station}, :] is not zero beyond them. Pad with zeros, or raise antennas."
                )

    def _check_extras(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"name must be text, not {values.shown(self.name)}.")
        if self.layout is not None and (
            not isinstance(self.layout, Layout) or len(self.layout.azimuth_deg) != self.stations
        ):
            raise InputError(f"the layout must place exactly {self.stations} stations and users.")

    def _findings(self) -> list[str]:
        with np.errstate(over="ignore", invalid="ignore"):
            received = np.einsum("kjaa->kj", self.Q).real * self.power[:, None] / self.noise
        if not (received < 1e30).all():
            raise InputError("Q · power / noise is above 300 dB. Check the units of all three.")
        snr = top_snr(self)
        low, high = PLAUSIBLE_SNR_DB
        check = "Check the power, the noise, and whether the channels include path loss."
        found = []
        if len(unserved := np.flatnonzero(snr == 0)):
            found.append(
                f"user {values.listed(unserved)}: the link from the serving station is zero, "
                "so the rate is 0 whatever the beams."
            )
        if snr.max() > 10 ** (high / 10):
            decibels = 10 * np.log10(snr.max())
            found.append(f"user {snr.argmax()} has an SNR of {decibels:.0f} dB. {check}")
        if 0 < snr.max() < 10 ** (low / 10):
            found.append(f"the best SNR is only {10 * np.log10(snr.max()):.0f} dB. {check}")
        return found


def top_snr(scenario: Scenario) -> np.ndarray:
    """Each user's mean SNR at full power along the best direction: λmax(Q[j,j]) P_j / σ²_j."""
    own = np.arange(scenario.stations)
    return np.linalg.eigvalsh(scenario.Q[own, own])[:, -1] * scenario.power / scenario.noise


def _shaped(value: Any) -> np.ndarray:
    Q = covariance.as_numbers("Q", value)
    if Q.ndim != 4 or Q.shape[0] != Q.shape[1] or Q.shape[2] != Q.shape[3] or not Q.size:
        raise InputError(
            f"Q has shape {Q.shape}, but must be (K, K, Nt, Nt): station, user, antenna, antenna. "
            "For channel samples or another order, use `cobeam scenario import` with --axes."
        )
    check_network_size(Q.shape[0], Q.shape[2])
    return Q


def _outage(value: Any, stations: int) -> np.ndarray:
    outage = values.per_station("outage", value, stations)
    if (wrong := (outage <= 0) | (outage >= 1)).any():
        user = wrong.argmax()
        raise InputError(
            f"outage is {outage[user]:g} for user {user}, but must lie strictly between 0 and 1. "
            "For 10%, give 0.1."
        )
    return outage


def _weights(value: Any, stations: int) -> np.ndarray:
    weights = values.per_station("weights", 1.0 if value is None else value, stations)
    if weights.min() < 0 or not weights.any():
        user = weights.argmin()
        raise InputError(
            f"weights[{user}] is {weights[user]:g}. None may be below 0, and one must be above."
        )
    if weights.max() <= 1 and abs(weights.sum() - 1) < 1e-12:
        return weights  # dividing again would change the last bits, and so the digest
    weights /= weights.max()
    return weights / weights.sum()
