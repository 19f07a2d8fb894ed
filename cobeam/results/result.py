"""What a run gives, and its JSON form."""

import json
import math
import os
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.results import exports, slot_data
from cobeam.results.slot_data import finite
from cobeam.results.traffic import Traffic
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from cobeam_base.stop import Stop
from cobeam_maths.slots import NOBODY, Slot, one_by_one
from cobeam_maths.utility import beta_of, mean_rate

FORMAT = 1
SCHEDULE_FORMAT = 2
"""For a result that a reader of format 1 would misread, as it is not plain."""
MOST_USERS_ONE_BY_ONE = 64
"""Beyond this, `Result.slots` has TDMA in compact form."""
STOPS = tuple(stop.value for stop in Stop)


@dataclass(frozen=True, kw_only=True)
class Seconds:
    total: float = 0.0
    coordination: float = 0.0
    computing: float = 0.0
    """The part of `coordination` in which at least one node was solving."""
    waiting: float = 0.0
    simulated: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The beams of a run, the rates that they promise, and what it cost to find them."""

    algorithm: str
    stop: str
    stop_reason: str = ""
    """As `stop`, but `method-failed` or `solver-failed` where that ended the run."""
    rounds: int
    utility: float
    history: np.ndarray
    rates: np.ndarray
    """(J,): each user's promised rate, averaged over the time, bit/s/Hz."""
    beams: np.ndarray
    """(K, Nt), in sqrt(W), of the largest slot. One that was out of reach is a row of NaN."""
    slots: list[Slot] = field(default_factory=list)
    """All that is sent: each slot's `share`, `users`, `beams` and `rates`."""
    one_set_of_beams: bool = True
    """Then `beams`, `rates` and `time_share` say everything, and `slots` follows from them."""
    fading: str = "rayleigh"
    """The formula behind the rates: `rayleigh`, `rician` or `cautious-rayleigh`."""
    unserved: list[int] = field(default_factory=list)
    """The users that have no direct link."""
    traffic: Traffic = field(default_factory=Traffic)
    seconds: Seconds = field(default_factory=Seconds)
    hops: int = 0
    parallel_solves: int = 1
    """The most stations that the schedule has solving at once."""
    cores: int | None = None
    """How many cores the processes shared, if they ran on one machine."""
    mrt_rates: np.ndarray | None = None
    tdma_rates: np.ndarray | None = None
    time_share: float = 1.0
    """The share of the time for which a station sends its row of `beams`: 1/K for TDMA."""
    history_is_estimate: bool = False
    costs: dict[str, list[float]] = field(default_factory=dict)
    """`values`, `bytes`, `hops` and `seconds` spent by the time of each entry of `history`."""
    turns: int = 0
    uncertified: int = 0
    drift: float = 0.0
    """The largest change of any ln(1 + gain) in the last round."""
    stations: list[dict[str, Any]] = field(default_factory=list)
    """For each: `served`, `lost`, `checkpoint`, `turns`, `uncertified` and `solve_seconds`."""
    scenario: str = ""
    """The scenario's digest."""
    settings: dict[str, Any] = field(default_factory=dict)
    driver: str = ""
    """`processes`, `memory`, `deployment` or `evaluate`."""
    versions: dict[str, str] = field(default_factory=dict)
    departures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None
    """Why a run was cut short."""
    trace: dict[str, list[dict[str, Any]]] | None = None
    """`messages` (sender, receiver, kind, bytes, sent, received), `solves` (node, start, end)
    and `clocks` (node, uncertainty), in seconds from the moment that all had joined."""

    def __post_init__(self) -> None:
        slots = self.schedule
        if len(self.rates) <= MOST_USERS_ONE_BY_ONE:
            slots = [part for slot in slots for part in one_by_one(slot)]
        object.__setattr__(self, "slots", slots)
        object.__setattr__(self, "stop_reason", self.stop_reason or self.stop)

    @property
    def schedule(self) -> list[Slot]:
        """As `slots`, but one set of beams is always one slot, even if it is sent in turn."""
        if not self.one_set_of_beams:
            return self.slots
        users, rates = np.full(len(self.beams), NOBODY), np.zeros(len(self.beams))
        users[self.serving] = np.arange(len(self.rates))
        rates[self.serving] = self.rates / self.time_share
        return [Slot(1.0, users, self.beams, rates, self.time_share < 1)]

    @property
    def is_plain(self) -> bool:
        """Whether station k serves user k, with one beam."""
        return self.one_set_of_beams and "serving" not in self.settings

    @property
    def serving(self) -> np.ndarray:
        """(J,): each user's station."""
        if "serving" in self.settings:
            return np.array(self.settings["serving"], int)
        return np.arange(len(self.rates))

    @property
    def served(self) -> np.ndarray:
        """(J,): which users have a direct link. The others are left out of every mean."""
        flags = np.ones(len(self.rates), bool)
        flags[self.unserved] = False
        return flags

    @property
    def bandwidth_mhz(self) -> float | None:
        return self.settings.get("bandwidth_mhz")

    @property
    def rates_mbps(self) -> np.ndarray | None:
        """(J,): the rates in Mbit/s, if the bandwidth is known."""
        return self.rates * self.bandwidth_mhz if self.bandwidth_mhz else None

    @property
    def mrt_utility(self) -> float | None:
        """What MRT gives under this result's utility and weights, if its rates are known."""
        return self._utility_of(self.mrt_rates)

    @property
    def tdma_utility(self) -> float | None:
        return self._utility_of(self.tdma_rates)

    def _utility_of(self, rates: np.ndarray | None) -> float | None:
        if rates is None or "weights" not in self.settings:
            return None
        weights = self.settings["weights"] * self.served
        return float(mean_rate(rates, weights, beta_of(self.settings["utility"])))

    @property
    def power(self) -> np.ndarray:
        """(K,): each station's total transmit power, W."""
        return np.sum(np.abs(self.beams) ** 2, axis=1)

    @property
    def peak_antenna_power(self) -> np.ndarray:
        """(K,): the power of each station's most loaded antenna, W."""
        return np.max(np.abs(self.beams) ** 2, axis=1)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.algorithm}: utility {self.utility:.4g} bit/s/Hz, {self.stop} after "
            f"{self.rounds} rounds, {self.traffic.values} values>"
        )

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data."""
        document: dict[str, Any] = {"format": FORMAT if self.is_plain else SCHEDULE_FORMAT}
        for item in fields(self):
            value = getattr(self, item.name)
            if isinstance(value, Traffic | Seconds):
                value = value.to_dict() if isinstance(value, Traffic) else asdict(value)
            document[item.name] = value.tolist() if isinstance(value, np.ndarray) else value
        return document | {
            "beams": slot_data.beams_data(self.beams),
            "slots": [slot_data.slot_data(slot) for slot in self.slots],
            "power": slot_data.where_reached(self.power, self.beams),
            "peak_antenna_power": slot_data.where_reached(self.peak_antenna_power, self.beams),
            "rates_mbps": None if self.rates_mbps is None else self.rates_mbps.tolist(),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, atomically, as `.json`, `.mat`, `.npz` or `.csv`."""
        write_atomic(path, exports.writer(path)(self))


def from_dict(document: Any, source: str) -> Result:
    """A result from JSON data. `source` names it in errors."""
    if not isinstance(document, dict) or "format" not in document or "beams" not in document:
        raise InputError(f"{source} is not a cobeam result. Make one with: cobeam run --out FILE")
    if isinstance(document["format"], str):
        raise InputError(f"{source} has its numbers in quotes. Save the result again.")
    if document["format"] not in (FORMAT, SCHEDULE_FORMAT):
        raise InputError(
            f"{source} has result format {document['format']!r}, and this cobeam reads up to "
            f"{SCHEDULE_FORMAT}. Upgrade cobeam."
        )
    try:
        return _build(document)
    except KeyError as error:
        raise InputError(f"{source} lacks the field {error}. Save the result again.") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{source} is damaged: {error}. Save the result again.") from None


def _build(document: dict[str, Any]) -> Result:
    rates, beams = finite(document["rates"], "rates"), slot_data.read_beams(document["beams"])
    built_here = ("history", "rates", "beams", "slots", "traffic", "seconds")
    parts = _known(Result, document, but=built_here)
    settings, stations = parts.get("settings", {}), parts.get("stations", [])
    serving = finite(settings.get("serving", range(len(beams))), "serving")
    if not len(rates) == len(serving) > 0 or (rates < 0).any():
        raise ValueError("it needs one beam and one rate, not below 0, for each station and user")
    if not np.isin(serving, np.arange(len(beams))).all():
        raise ValueError("serving names a station that has no beam")
    if document["stop"] not in STOPS:
        raise ValueError(f"stop is {document['stop']!r}")
    if not 0 < parts.get("time_share", 1) <= 1:
        raise ValueError(f"time_share is {parts['time_share']}")
    if stations and [type(entry) for entry in stations] != [dict for _ in beams]:
        raise ValueError("stations must hold a table for each station")
    _check_settings(settings, len(beams), len(rates))
    if "unserved" not in parts:  # it came with the slots; before, station k served user k
        parts["unserved"] = [k for k, entry in enumerate(stations) if not entry.get("served", True)]
    if not set(parts.get("unserved", [])) <= set(range(len(rates))):
        raise ValueError("unserved names a user that has no rate")
    if not parts.get("one_set_of_beams", True):
        slots = [slot_data.read_slot(slot) for slot in document["slots"]]
        parts["slots"] = slot_data.checked(slots, serving.astype(int), beams.shape)
    for name in ("mrt_rates", "tdma_rates"):
        if document.get(name) is not None:
            parts[name] = finite(document[name], name).reshape(rates.shape)
    parts |= {
        "algorithm": str(document["algorithm"]),
        "rounds": int(document["rounds"]),
        "utility": float(finite([document["utility"]], "utility")[0]),
        "history": finite(document["history"], "history"),
        "rates": rates,
        "beams": beams,
        "unserved": [int(user) for user in parts.get("unserved", [])],
        "cores": None if document.get("cores") is None else int(document["cores"]),
        "traffic": Traffic(**_known(Traffic, document["traffic"])),
        "seconds": Seconds(**_known(Seconds, document["seconds"])),
    }
    return Result(**parts)


def _check_settings(settings: dict[str, Any], stations: int, users: int) -> None:
    """Those that figures are worked out from."""
    if "weights" in settings:
        finite(settings["weights"], "weights").reshape(users)
        beta_of(settings["utility"])
    if "antennas" in settings:
        antennas = finite(settings["antennas"], "antennas").reshape(stations)
        settings["antennas"] = antennas.astype(int).tolist()
    if settings.get("bandwidth_mhz") is not None:
        settings["bandwidth_mhz"] = finite([settings["bandwidth_mhz"]], "bandwidth_mhz").item()


def _known(kind: Any, document: Any, but: tuple[str, ...] = ()) -> dict[str, Any]:
    """The entries that `kind` has fields for, each checked against the type of its default."""
    if not isinstance(document, dict):
        raise ValueError(f"{kind.__name__.lower()} is not a table")
    known = {}
    for item in fields(kind):
        if item.name in document and item.name not in but:
            value = known[item.name] = document[item.name]
            model = item.default_factory() if callable(item.default_factory) else item.default
            if isinstance(model, int | float):
                if not isinstance(value, int | float) or not math.isfinite(value):
                    raise ValueError(f"{item.name} is not a number")
                known[item.name] = type(model)(value)  # other tools write 12 as 12.0
            elif isinstance(model, str | list | dict) and not isinstance(value, type(model)):
                raise ValueError(f"{item.name} is not a {type(model).__name__}")
    return known


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a result saved as `.json`, `.mat` or `.npz`."""
    document = read_document(path)
    if isinstance(document, list):
        raise InputError(
            f"{path} holds a list of results. Save a single one with cobeam run --out."
        )
    result = from_dict(document, str(path))
    exports.refuse_changed_arrays(result, Path(path))
    return result


def read_document(path: str | os.PathLike[str]) -> Any:
    """The JSON data of a saved result or comparison."""
    if Path(path).suffix.lower() == ".csv":
        raise InputError(f"{path} holds only beams and rates. Use a .json, .mat or .npz result.")
    text = exports.stored_json(Path(path))
    if text is None:
        raise InputError(
            f"{path} is not a result saved by cobeam. To score beams made elsewhere, "
            "use cobeam evaluate."
        )
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Save the result again.") from None
