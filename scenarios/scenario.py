"""A validated network, and what is made from one: a part of it, or one with loaded links."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ParamSpec, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base import records, values
from cobeam_base.caveats import UNSETTLED, Basis, Caveat
from cobeam_base.errors import InputError
from cobeam_base.files import output_suffix, write_atomic
from cobeam_base.formats import notebook_table
from cobeam_base.links import checked_links
from cobeam_maths.antennas import antenna_limits
from cobeam_maths.network import Network
from scenarios import covariance
from scenarios.covariance import LinkTable, link_table
from scenarios.estimate import basis_of
from scenarios.formats import BY_STATION, LINK_ARRAYS, SAMPLING, SCENARIO, SETTINGS, About
from scenarios.layout import Layout
from scenarios.outputs import ARRAY_SUFFIXES
from scenarios.rows import StationRow

PLAUSIBLE_SNR_DB = (-30, 100)
_DERIVED_CODES = ("zero-direct-link", "snr-too-high", "snr-too-low", UNSETTLED.code)
"""Of the caveats that follow from the arrays, which `dataclasses.replace` works out anew."""

Arguments = ParamSpec("Arguments")


class LinkArrays(TypedDict, total=False):
    serving: ArrayLike | None
    link_station: ArrayLike | None
    link_user: ArrayLike | None
    rest: ArrayLike | None
    mean: ArrayLike | None


def _replacing(_init: Callable[Arguments, None]) -> Callable[Arguments, "Scenario"]:
    """A method whose keywords editors and type checkers take to be the constructor's."""

    def replace(self: "Scenario", **changes: object) -> "Scenario":
        """A copy with some of the constructor's arguments changed, as in `replace(outage=0.01)`."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    return replace  # type: ignore[return-value]


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Scenario:
    """K stations, J users and the links between them. Holding one means it is valid.

    Q: (K, J, Nt, Nt). Q[k, j] = E[h hᴴ] from station k to user j, who receives hᴴw.
    noise: power at each user, W. power: limit on ‖w‖² at each station, W.
    outage: each user's target ε. weights: the users' priorities, scaled to sum to 1.
    antennas: how many of the Nt each station has; the rest of its row is zero.
    per_antenna: whether no antenna of a station may send more than `power` / `antennas`.
    Give those six as one value or as one each. They are held as read-only arrays.

    The `optional` arrays:
    serving: (J,), each user's station. By default, station k serves user k.
    link_station, link_user: (L,). Only these links exist, and Q is given as (L, Nt, Nt).
    rest: (J,), a bound in W on the mean interference from links that were left out. If `power` is
    replaced later, it is scaled by the largest ratio of new to old power.
    mean: as Q, less its last axis: each link's direct ray m, up to a phase. Q includes m mᴴ.

    sample_count, spread: (J,), if Q was estimated from samples: the fewest of any link to each
    user, and the spread of its direct link (`scenarios.estimate`). They decide the `basis`.

    name: for tables and plots. links: backhaul links set one by one. layout: for the map.
    bandwidth_hz: turns rates into bit/s. caveats: what looked wrong in the input.
    """

    noise: np.ndarray
    power: np.ndarray
    outage: np.ndarray
    weights: np.ndarray
    antennas: np.ndarray
    per_antenna: np.ndarray
    name: str
    links: tuple[dict[str, Any], ...]
    layout: Layout | None
    caveats: tuple[Caveat, ...]
    bandwidth_hz: float | None
    sample_count: np.ndarray | None
    spread: np.ndarray | None
    # Q is no field, so that `dataclasses.replace` hands on this table and never a dense view.
    _table: LinkTable
    _rest_power: np.ndarray  # the power at which `rest` holds, so that `replace` can scale it

    def __init__(
        self,
        Q: ArrayLike | None = None,
        noise: ArrayLike = 1.0,
        power: ArrayLike = 1.0,
        outage: ArrayLike = 0.1,
        weights: ArrayLike | None = None,
        antennas: ArrayLike | None = None,
        *,
        per_antenna: ArrayLike = False,
        name: str = "",
        links: Sequence[Mapping[str, object]] = (),
        layout: Layout | None = None,
        caveats: Iterable[Caveat] = (),
        bandwidth_hz: float | None = None,
        sample_count: ArrayLike | None = None,
        spread: ArrayLike | None = None,
        _table: LinkTable | None = None,
        _rest_power: np.ndarray | None = None,
        _overwrite: bool = False,
        **optional: Unpack[LinkArrays],
    ) -> None:
        known = (*SETTINGS, *LINK_ARRAYS, "name", "links", "layout", "bandwidth_hz")
        values.only("argument of a scenario:", optional, known)
        arrays: dict[str, Any] = {**optional} if Q is None else {"Q": Q, **optional}
        table = _table
        if table is None or arrays:
            kept = {"Q": None} if table is None else table.arrays()
            least = values.reals("power", power).size
            table = link_table(**kept | arrays, least_stations=least, overwrite=_overwrite)
        stations, users, size = table.network.stations, table.network.users, table.Q.shape[-1]
        antennas = size if antennas is None else antennas
        settings = {
            "noise": values.positive("noise", noise, users, " It is in W, not dBm."),
            "power": values.positive("power", power, stations, " It is in W, not dBm."),
            "outage": _outage(outage, users),
            "weights": _weights(weights, users),
            "antennas": values.antenna_counts(antennas, stations, size),
            "per_antenna": values.flags("per_antenna", per_antenna, stations),
        }
        if sample_count is not None or spread is not None:
            settings["sample_count"] = values.positive("sample_count", sample_count, users)
            settings["spread"] = values.per_station("spread", spread, users)
        for array in settings.values():
            array.flags.writeable = False
        if _rest_power is not None and "rest" not in arrays and table.rest.any():
            growth = max(settings["power"] / _rest_power)
            table = dataclasses.replace(table, rest=table.rest * growth)
        if bandwidth_hz is not None:
            bandwidth_hz = values.real("bandwidth_hz", bandwidth_hz, 1, 1e12)
        fields = vars(self)  # the instance is frozen
        fields.update(sample_count=None, spread=None)
        fields.update(settings, _table=table, _rest_power=settings["power"])
        fields.update(name=name, layout=layout, bandwidth_hz=bandwidth_hz)
        self._check_padding()
        self._check_extras()
        given = [caveat for caveat in caveats if caveat.code not in _DERIVED_CODES]
        fields["links"] = checked_links(links, stations)
        unsettled = [UNSETTLED] if self.basis == "unsettled" else []
        fields["caveats"] = (*given, *self._snr_caveats(), *unsettled)

    replace = _replacing(__init__)

    def __repr__(self) -> str:
        users = "" if self.users == self.stations else f" {self.users} users,"
        size = self.link_Q.shape[-1]
        return f"<Scenario {self.name!r}: {self.stations} stations,{users} {size} antennas>"

    def _repr_html_(self) -> str:
        users = {"user": range(self.users), "station": self.serving}
        watts = {"power, W": self.power[self.serving], "noise, W": self.noise}
        aims = {"outage": self.outage, "weight": self.weights}
        return notebook_table(self, {**users, **watts, **aims}, self.warnings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each caveat."""
        return tuple(caveat.text for caveat in self.caveats)

    @property
    def basis(self) -> Basis:
        """What rates on this scenario rest on: `model`, `samples` or `unsettled`."""
        return basis_of(self.spread)

    @property
    def antenna_limits(self) -> np.ndarray:
        """(K,): the share of a station's `power` that one of its antennas may send."""
        return antenna_limits(self.per_antenna, self.antennas)

    @property
    def network(self) -> Network:
        """Who serves whom, and which links exist."""
        return self._table.network

    @property
    def stations(self) -> int:
        """K, how many there are."""
        return self.network.stations

    @property
    def users(self) -> int:
        """J, how many there are."""
        return self.network.users

    @property
    def serving(self) -> np.ndarray:
        """(J,): each user's station."""
        return self.network.serving

    @property
    def link_station(self) -> np.ndarray:
        """(L,). Links are sorted by station and then by user, and every direct link is listed."""
        return self.network.link_station

    @property
    def link_user(self) -> np.ndarray:
        """(L,): the user of each listed link."""
        return self.network.link_user

    @property
    def link_Q(self) -> np.ndarray:
        """(L, Nt, Nt): the covariance of each listed link."""
        return self._table.Q

    @property
    def link_mean(self) -> np.ndarray | None:
        """(L, Nt): the direct ray of each listed link, or None if no link has one."""
        return self._table.mean

    @property
    def rest(self) -> np.ndarray:
        """(J,): a bound in W on the mean interference from links that are not listed."""
        return self._table.rest

    @property
    def Q(self) -> np.ndarray:
        """(K, J, Nt, Nt). A sparse scenario builds it on demand, and only up to the size limit."""
        return self._table.dense(self.link_Q) if self.network.is_complete else self._dense_Q

    @cached_property
    def _dense_Q(self) -> np.ndarray:
        return self._table.dense(self.link_Q)

    @cached_property
    def mean(self) -> np.ndarray | None:
        """(K, J, Nt), likewise; None without direct rays."""
        return None if self.link_mean is None else self._table.dense(self.link_mean)

    @cached_property
    def digest(self) -> str:
        """Sixteen hex digits that change with anything that affects the rates."""
        optional = link_arrays(self)
        if self.per_antenna.any():
            optional["per_antenna"] = self.per_antenna
        hasher = hashlib.sha256(repr(optional.pop("Q").shape).encode())
        parts = [self.link_Q[links] for links in covariance.chunks(self.link_Q)]
        for array in (*parts, self.noise, self.power, self.outage, self.weights, self.antennas):
            hasher.update(np.ascontiguousarray(array + 0.0).data)  # adding 0.0 turns −0 into 0
        for name, array in sorted(optional.items()):
            hasher.update(name.encode())
            hasher.update(np.ascontiguousarray(array + 0.0).data)
        return hasher.hexdigest()[:16]

    def row(self, station: int) -> StationRow:
        """All that this station may know of the channels."""
        station = values.whole("station", station, 0, self.stations - 1)
        links, size = self.network.links_from(station), self.antennas[station]
        users = self.link_user[links]
        return StationRow(
            station,
            self.link_Q[links, :size, :size],
            float(self.power[station]),
            self.noise[users],
            users=users,
            per_antenna=bool(self.per_antenna[station]),
            rest=self.rest[users],
            mean=None if self.link_mean is None else self.link_mean[links, :size],
            sample_count=None if self.sample_count is None else int(self.sample_count.min()),
            spread=None if self.spread is None else float(self.spread.max()),
        )

    def keep_links(self, count: int) -> "Scenario":
        """With each user's direct link and the strongest others by power × tr Q, `count` in all.

        No beam delivers more than power × λmax(Q), so that much of each other link joins `rest`.
        """
        count = values.whole("keep_links", count, 1)
        strength = link_power(self)
        strength[self.network.direct_link] = np.inf
        order = np.lexsort((-strength, self.link_user))
        users = self.link_user[order]
        kept = np.empty(len(order), bool)
        kept[order] = np.arange(len(order)) - np.searchsorted(users, users) < count
        if kept.all():
            return self
        top = np.zeros(len(kept))
        for chunk in covariance.chunks(self.link_Q):
            dropped = chunk.start + np.flatnonzero(~kept[chunk])
            top[dropped] = np.linalg.eigvalsh(self.link_Q[dropped])[:, -1]
        rest = self.rest + np.bincount(self.link_user, top * self.power[self.link_station])
        return _with_links(self, kept, rest=rest)

    def save(self, path: str | os.PathLike[str], *, private: bool = True) -> None:
        """Write a .npz or .mat file that `cobeam.load` reads back to the last bit.

        private: only its owner may read a new file, as channels tell where users are.
        """
        suffix = output_suffix(path, *ARRAY_SUFFIXES)
        write_atomic(path, encode_scenario(self, suffix), private=private)

    def _check_padding(self) -> None:
        for station in np.flatnonzero(self.antennas < self.link_Q.shape[-1]).tolist():
            if self.link_Q[self.network.links_from(station), self.antennas[station] :].any():
                raise InputError(
                    f"antennas gives station {station} only {self.antennas[station]}, but "
                    f"Q[{station}, :] is not zero beyond them. Pad with zeros, or raise antennas."
                )

    def _check_extras(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"name must be text, not {values.shown(self.name)}.")
        if not isinstance(self.layout, Layout | None):
            raise InputError(f"layout must be a Layout, not {values.shown(self.layout)}.")
        layout, counts, size = self.layout, (self.stations, self.users), self.link_Q.shape[-1]
        if layout is None:
            return
        if (len(layout.azimuth_deg), len(layout.user_xy_m)) != counts:
            raise InputError(f"the layout must place {counts[0]} stations and {counts[1]} users.")
        if layout.array_shape and np.prod(layout.array_shape) != size:
            raise InputError(f"the layout's array_shape must hold {size} antennas.")

    def _snr_caveats(self) -> list[Caveat]:
        with np.errstate(over="ignore", invalid="ignore"):
            received = link_power(self) / self.noise[self.link_user]
        if not (received < 1e30).all():
            raise InputError("Q · power / noise is above 300 dB. Check the units of all three.")
        snr = top_snr(self)
        low, high = PLAUSIBLE_SNR_DB
        check = "Check the power, the noise, and whether the channels include path loss."
        text = "the link from the serving station is zero, so the rate is 0 whatever the beams."
        found = caveat_where(snr == 0, "user", "zero-direct-link", text)
        if snr.max() > 10 ** (high / 10):
            text = f"user {snr.argmax()} has an SNR of {10 * np.log10(snr.max()):.0f} dB. {check}"
            found.append(Caveat("snr-too-high", text, (int(snr.argmax()),)))
        if 0 < snr.max() < 10 ** (low / 10):
            text = f"the best SNR is only {10 * np.log10(snr.max()):.0f} dB. {check}"
            found.append(Caveat("snr-too-low", text))
        return found


def link_arrays(scenario: Scenario) -> dict[str, np.ndarray]:
    """Q, and those of the optional arrays that the scenario needs, as a file holds them."""
    return scenario._table.arrays()


def encode_scenario(scenario: Scenario, suffix: str) -> bytes:
    arrays: dict[str, Any] = link_arrays(scenario)
    arrays |= {name: getattr(scenario, name) for name in (*SETTINGS, "bandwidth_hz", *SAMPLING)}
    arrays["about"] = json.dumps(records.plain(About(scenario.name, list(scenario.links))))
    arrays |= vars(scenario.layout) if scenario.layout else {}
    return SCENARIO.encode(arrays, suffix)


def link_power(scenario: Scenario) -> np.ndarray:
    """(L,): power × tr Q of each link, in W."""
    return np.einsum("laa->l", scenario.link_Q).real * scenario.power[scenario.link_station]


def top_snr(scenario: Scenario) -> np.ndarray:
    """Each user's mean SNR at full power along the best direction: λmax(Q) P / σ² of its link."""
    top = np.linalg.eigvalsh(scenario.link_Q[scenario.network.direct_link])[:, -1]
    return top * scenario.power[scenario.serving] / scenario.noise


def caveat_where(applies: np.ndarray, node: str, code: str, text: str) -> list[Caveat]:
    """One caveat that names each user or station to which it applies, or none."""
    nodes = tuple(np.flatnonzero(applies).tolist())
    return [Caveat(code, f"{node} {values.listed(nodes)}: {text}", nodes)] if nodes else []


def _outage(value: ArrayLike, users: int) -> np.ndarray:
    outage = values.per_station("outage", value, users)
    if (wrong := (outage <= 0) | (outage >= 1)).any():
        user = wrong.argmax()
        raise InputError(
            f"outage is {outage[user]:g} for user {user}, but must lie strictly between 0 and 1. "
            "For 10%, give 0.1."
        )
    return outage


def _weights(value: ArrayLike | None, users: int) -> np.ndarray:
    weights = values.per_station("weights", 1.0 if value is None else value, users)
    if weights.min() < 0 or not weights.any():
        user = weights.argmin()
        raise InputError(
            f"weights[{user}] is {weights[user]:g}. None may be below 0, and one must be above."
        )
    if weights.max() <= 1 and abs(weights.sum() - 1) < 1e-12:
        return weights  # dividing again would change the last bits, and so the digest
    weights /= weights.max()
    return weights / weights.sum()


def with_diagonal_loading(scenario: Scenario, share: float) -> Scenario:
    """With share · tr(Q) / n added to the diagonal of every cross link, for its n antennas.

    No null can then be counted on to be deeper than `share`. Direct links are left alone, as
    loading them would promise signal that is not there.
    """
    Q, antennas = scenario.link_Q.copy(), scenario.antennas[scenario.link_station]
    floor = np.where(scenario.network.is_direct, 0, share * np.einsum("laa->l", Q).real / antennas)
    ports = np.arange(Q.shape[-1])
    Q[:, ports, ports] += np.where(ports < antennas[:, None], floor[:, None], 0)
    # Loading adds at most that share to any λmax.
    return _with_links(scenario, slice(None), Q=Q, rest=scenario.rest * (1 + share))


def _with_links(scenario: Scenario, kept: np.ndarray | slice, **changes: Any) -> Scenario:
    """With only these of its listed links, and with any other changes."""
    listed: dict[str, Any] = {
        "Q": scenario.link_Q[kept],
        "mean": None if scenario.link_mean is None else scenario.link_mean[kept],
        "link_station": scenario.link_station[kept],
        "link_user": scenario.link_user[kept],
    }
    return scenario.replace(**{"serving": scenario.serving, **listed, **changes})


def subnetwork(
    scenario: Scenario, stations: np.ndarray, users: np.ndarray | None = None
) -> Scenario:
    """These stations and users, numbered anew. By default, all the users that they serve.

    The other stations are switched off, but `rest` stays as it is.
    """
    network = scenario.network
    new_station = _new_numbers(stations, network.stations)
    if users is None:
        users = np.flatnonzero(new_station[network.serving] >= 0)
        users = users[np.argsort(new_station[network.serving[users]], kind="stable")]
    serving = new_station[network.serving[users]]
    if not len(users) or serving.min() < 0:
        raise InputError("keep at least one user, and the station that serves each.")
    link_station = new_station[network.link_station]
    link_user = _new_numbers(users, network.users)[network.link_user]
    kept = (link_station >= 0) & (link_user >= 0)
    links, caveats = scenario.links, scenario.caveats
    if links and not np.array_equal(stations, np.arange(network.stations)):
        text = "its backhaul links are left out, as the stations have new numbers."
        links, caveats = (), (*caveats, Caveat("backhaul-left-out", text))
    by_user = ["noise", "outage", "weights", "rest"]
    if scenario.spread is not None:
        by_user += ["sample_count", "spread"]
    return _with_links(
        scenario,
        kept,
        **{name: getattr(scenario, name)[users] for name in by_user},
        **{name: getattr(scenario, name)[stations] for name in BY_STATION},
        serving=serving,
        link_station=link_station[kept],
        link_user=link_user[kept],
        links=links,
        layout=None if scenario.layout is None else scenario.layout.part(stations, users),
        caveats=caveats,
    )


def _new_numbers(kept: np.ndarray, count: int) -> np.ndarray:
    """For each old number its new one, or −1."""
    numbers = np.full(count, -1)
    numbers[kept] = np.arange(len(kept))
    return numbers
