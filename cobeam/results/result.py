"""What a run gives, how it is saved, and how the files of every format are opened."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NotRequired, Required, TypedDict

import numpy as np

from cobeam.results import exports
from cobeam.results.beam_file import is_one_set_of_beams
from cobeam.results.exports import read_document
from cobeam.results.trace import Time, Trace
from cobeam.results.traffic import Count, Node, Traffic
from cobeam_base import records
from cobeam_base.caveats import Basis, Caveat
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from cobeam_base.formats import described, notebook_table
from cobeam_base.records import Complexes, Data, Integers, Reals
from cobeam_base.stop import Stop
from cobeam_maths.radio import Radio, radio_of
from cobeam_maths.slots import NOBODY, Slot
from cobeam_maths.utility import beta_of, mean_rate

SHARE_SLACK = 1e-4
"""Shares that were saved with five digits sum to 1 within this."""


class ScheduleError(InputError, AttributeError):
    """A schedule was asked for its one set of beams."""


@described
@dataclass(frozen=True, kw_only=True, slots=True)
class Seconds:
    """How long a run took."""

    total: Time = 0.0
    """All of it, with the time to start the stations."""
    coordination: Time = 0.0
    """From the start of the method, once all had joined, to its end."""
    computing: Time = 0.0
    """The part of `coordination` in which at least one node was solving."""
    waiting: Time = 0.0
    """The rest of `coordination`, in which every node waited for a message."""
    simulated: bool = False
    """Whether `coordination` and its parts are on the simulated clock."""


class Station(TypedDict):
    """One station's part in a run. What it did not report is None."""

    served: bool
    lost: bool
    checkpoint: NotRequired[int | None]
    turns: NotRequired[Count | None]
    uncertified: NotRequired[Count | None]
    solve_seconds: NotRequired[Time | None]


@described
@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """The slots that a run chose, the rates that they promise, and what it cost to find them.

    With several users a station, entry n of `history` and `costs` is round n of every equal slot,
    and `rounds` is that of the longest. With direct rays, `history` is mostly of the Rayleigh rates
    that beams are chosen by. Under `per_antenna`, a method that only scales its beams down at the
    end has a history above its utility. With several starts, the traffic is that of all.
    """

    algorithm: str
    """The method's name."""
    stop: Stop
    """Why the run ended, such as `converged` or `max-rounds`."""
    failure: str | None = None
    """Why a run was cut short."""
    rounds: Count
    """How many were played."""
    utility: float
    """The weighted mean of `rates` that the utility names, bit/s/Hz."""
    history: Reals
    """The utility at the start, and after each round."""
    history_is_estimate: bool = False
    """Whether the stations worked `history` out from quantised or partial values."""
    turns: Count = 0
    """How many times a station solved its problem."""
    uncertified: Count = 0
    """The turns whose answer the solver could not prove optimal."""
    drift: float = 0.0
    """The largest change of any ln(1 + gain) in the last round."""
    rates: Reals
    """(J,): each user's promised rate, averaged over the time, bit/s/Hz."""
    slots: list[Slot]
    """All that is sent. Beams are in sqrt(W), and one that was out of reach is a row of NaN."""
    basis: Basis | None = None
    """What the rates rest on: `model`, `samples` or `unsettled`. Formats 1 and 2 do not say."""
    fading: str = "rayleigh"
    """The formula behind the rates: `rayleigh`, `rician` or `cautious-rayleigh`."""
    unserved: list[int] = field(default_factory=list)
    """The users that have no direct link."""
    mrt_rates: Reals | None = None
    """(J,): the rates if each station beamed at its own user at full power."""
    mrt_slot_rates: Reals | None = None
    """(U, J): MRT's rates in each of its equal slots, where it has several."""
    tdma_rates: Reals | None = None
    """(J,): the rates if the users were served one at a time."""
    traffic: Traffic = field(default_factory=Traffic)
    """What crossed the backhaul."""
    seconds: Seconds = field(default_factory=Seconds)
    """How long it took."""
    hops: Count = 0
    """The longest chain of messages in which each waited for the one before."""
    costs: dict[str, list[Count | Time]] = field(default_factory=dict)
    """`values`, `bytes`, `wire_bytes`, `hops` and `seconds` spent by each entry of `history`."""
    parallel_solves: Count = 1
    """The most stations that the method has solving at once."""
    cores: Count | None = None
    """How many cores the stations could use, if a launcher started them."""
    hosts: list[str] | None = None
    """Each station's machine or container, if that was not the one of the other roles."""
    stations: list[Station]
    """For each: whether it `served` a user or was `lost`, its `turns` and `solve_seconds`."""
    scenario: str = ""
    """The scenario's digest."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The options in effect, and the scenario's public settings."""
    driver: str = ""
    """`processes`, `memory`, `deployment` or `evaluate`."""
    versions: dict[str, str] = field(default_factory=dict)
    """Of cobeam, and of what it ran on."""
    departures: list[str] = field(default_factory=list)
    """Where the method differed from the paper's."""
    caveats: list[Caveat] = field(default_factory=list)
    """What is true of it but surprising: each has a `code`, a `text` and `nodes`."""
    trace: Trace | None = None
    """Every message and solve, if a trace was asked for."""

    @property
    def warnings(self) -> list[str]:
        """The text of each caveat."""
        return [caveat.text for caveat in self.caveats]

    @property
    def has_beams(self) -> bool:
        """Whether the method and its settings always give one set of beams, sent all the time."""
        option = self.settings.get("slots")
        return is_one_set_of_beams(self.slots, self.algorithm, option, self.serving)

    @property
    def beams(self) -> np.ndarray:
        """(K, Nt), in sqrt(W). A schedule has none: it has `slots`."""
        if not self.has_beams:
            raise ScheduleError(
                f"this result of {self.algorithm} is a schedule, which has no one set of beams or "
                "powers. Read `slots`: each has its share of the time, users, beams and rates."
            )
        return self.slots[0].beams

    @property
    def power(self) -> np.ndarray:
        """(K,): each station's total transmit power, W."""
        return np.sum(np.abs(self.beams) ** 2, axis=1)

    @property
    def peak_antenna_power(self) -> np.ndarray:
        """(K,): the power of each station's most loaded antenna, W."""
        return np.max(np.abs(self.beams) ** 2, axis=1)

    @property
    def serving(self) -> np.ndarray:
        """(J,): each user's station."""
        return np.array(self.settings.get("serving", range(len(self.rates))), int)

    @property
    def served(self) -> np.ndarray:
        """(J,): which users have a direct link. The others are left out of every mean."""
        flags = np.ones(len(self.rates), bool)
        flags[self.unserved] = False
        return flags

    @property
    def bandwidth_mhz(self) -> float | None:
        """That of the Mbit/s, if it is known."""
        return self.settings.get("bandwidth_mhz")

    @property
    def radio(self) -> Radio | None:
        """What turns this result's rates into Mbit/s, if the bandwidth is known."""
        return radio_of(self.settings)

    @property
    def rates_mbps(self) -> np.ndarray | None:
        """(J,): what the radio makes of each user's promise."""
        return self.radio.user_mbps(self.slots, len(self.rates)) if self.radio else None

    @property
    def utility_mbps(self) -> float | None:
        """The utility of `rates_mbps`."""
        rates = self.rates_mbps
        return None if rates is None else self.utility_of(rates)

    @property
    def mrt_mbps(self) -> np.ndarray | None:
        """(J,): `mrt_rates` through the radio."""
        by_slot = self.mrt_rates if self.mrt_slot_rates is None else self.mrt_slot_rates
        if self.radio is None or by_slot is None:
            return None
        return self.radio.mbps(np.atleast_2d(by_slot)).mean(axis=0)

    @property
    def tdma_mbps(self) -> np.ndarray | None:
        """(J,): `tdma_rates` through the radio."""
        if self.radio is None or self.tdma_rates is None:
            return None
        users = len(self.rates)  # each has the air for an equal time
        return self.radio.mbps(users * self.tdma_rates) / users

    @property
    def mrt_utility(self) -> float | None:
        """What MRT gives under this result's utility and weights, if its rates are known."""
        return None if self.mrt_rates is None else self.utility_of(self.mrt_rates)

    @property
    def tdma_utility(self) -> float | None:
        """The same for TDMA."""
        return None if self.tdma_rates is None else self.utility_of(self.tdma_rates)

    def utility_of(self, rates: np.ndarray) -> float:
        """The utility of other rates (J,), over the users that count in this result's own."""
        lost = np.array([station["lost"] for station in self.stations])[self.serving]
        weights = self.settings.get("weights", 1.0) * (self.served & ~(lost & (self.rates == 0)))
        return float(mean_rate(rates, weights, beta_of(self.settings.get("utility", "sum"))))

    def __repr__(self) -> str:
        return (
            f"<Result of {self.algorithm}: utility {self.utility:.4g} bit/s/Hz, {self.stop} after "
            f"{self.rounds} rounds, {self.traffic.values} values>"
        )

    def to_dict(self) -> Data:
        """The result as strict JSON data."""
        parts = vars(self) | {
            "slots": [slot._asdict() for slot in self.slots],
            "rates_mbps": self.rates_mbps,
            "utility_mbps": self.utility_mbps,
            "warnings": self.warnings,
        }
        if self.has_beams:
            parts["beams"] = self.beams
            for name in ("power", "peak_antenna_power"):
                parts[name] = [None if np.isnan(watts) else watts for watts in getattr(self, name)]
        document = {RESULT.key: RESULT.format} | records.plain(parts)
        if self.traffic.estimated_ip_bytes is None:
            document["traffic"].pop("estimated_ip_bytes", None)
        return document

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, atomically, as `.json`, `.mat`, `.npz` or `.csv`."""
        write_atomic(path, exports.writer(path)(self.to_dict()))

    def _repr_html_(self) -> str:
        users = {"user": range(len(self.rates)), "station": self.serving}
        rates = {"rate, bit/s/Hz": self.rates, "rate, Mbit/s": self.rates_mbps}
        rivals = {"MRT, bit/s/Hz": self.mrt_rates, "TDMA, bit/s/Hz": self.tdma_rates}
        return notebook_table(self, {**users, **rates, **rivals}, self.warnings)


def check_slots(slots: Sequence[Slot], serving: np.ndarray, shape: tuple[int, ...]) -> None:
    """Raise ValueError unless the slots fill the time and each station serves only its own users.

    shape: (K, Nt), of each slot's beams.
    """
    shares = np.array([slot.share for slot in slots], float)
    if not (shares >= 0).all() or not abs(shares.sum() - 1) <= SHARE_SLACK:
        raise ValueError(
            f"the slots' shares must sum to 1, with none below 0, not {shares.sum():g}"
        )
    for number, slot in enumerate(slots):
        if slot.beams.shape != shape or not slot.users.shape == slot.rates.shape == shape[:1]:
            raise ValueError(
                f"slot {number} needs a user, a rate and a beam of {shape[1]} antennas for each "
                f"of {shape[0]} stations"
            )
        serves = slot.users != NOBODY
        users = slot.users[serves]
        if not np.isin(users, np.arange(len(serving))).all() or not np.array_equal(
            serving[users.astype(int)], np.flatnonzero(serves)
        ):
            raise ValueError(f"in slot {number}, a station serves a user who is not its own")
        if (slot.rates < 0).any() or np.nan_to_num(slot.beams[~serves]).any():
            raise ValueError(f"slot {number} has a rate below 0, or a beam that is for no user")


@dataclass
class _StoredSlot:
    share: float
    users: Integers
    beams: Complexes
    rates: Reals
    in_turn: bool = False


class _NumericSettings(TypedDict, total=False):
    """The settings that figures are worked out from."""

    weights: list[float]
    outage: list[float]
    serving: list[int]
    antennas: list[int]
    slots: int | str
    bandwidth_mhz: float | None
    radio: Required[Literal["nr", "shannon"]]
    downlink_share: Required[float]


@dataclass(frozen=True, kw_only=True, eq=False)
class _StoredResult(Result):
    """A result as a file holds it, with the checks across its fields."""

    slots: list[_StoredSlot]  # type: ignore[assignment]

    def __post_init__(self) -> None:
        self.settings.update(records.part(vars(self), "settings", _NumericSettings))
        beta_of(self.settings.get("utility", "sum"))
        users, stations = len(self.serving), len(self.stations)
        for name in ("rates", "mrt_rates", "tdma_rates", "weights", "outage"):
            figures = getattr(self, name, self.settings.get(name))
            if figures is not None and (np.shape(figures) != (users,) or min(figures) < 0):
                raise ValueError(f"{name} needs a number, not below 0, for each of {users} users")
        if self.mrt_slot_rates is not None and self.mrt_slot_rates.shape[1:] != (users,):
            raise ValueError(f"mrt_slot_rates needs rows of a number for each of {users} users")
        if not set(self.serving.tolist()) <= set(range(stations)):
            raise ValueError("serving names a station that is not among stations")
        if len(self.settings.get("antennas", self.stations)) != stations:
            raise ValueError(f"antennas needs a number for each of {stations} stations")
        if not set(self.unserved) <= set(range(users)):
            raise ValueError("unserved names a user that has no rate")
        lengths = {np.shape(spent) for spent in self.costs.values()}
        if self.history.ndim != 1 or not len(self.history) or lengths - {self.history.shape}:
            raise ValueError("history and each of costs must be lists of one length")
        arrays = [self.history, self.rates, *(slot.beams for slot in self.slots)]
        if abs(self.utility) > 1e30 or any(np.any(np.abs(array) > 1e30) for array in arrays):
            raise ValueError("utility, history, rates or a slot's beams is out of range")
        links, by_node, trace = self.traffic.links, self.traffic.by_node, self.trace
        nodes = {*links.get("sender", ()), *links.get("receiver", ()), *by_node.get("nodes", ())}
        if trace:
            nodes |= {one[end] for one in trace["messages"] for end in ("sender", "receiver")}
            nodes |= {solve["node"] for solve in trace["solves"]}
        if any(isinstance(node, int) and node >= stations for node in nodes):
            raise ValueError("traffic or trace names a station that is not among stations")
        slots = self.result().slots
        check_slots(slots, self.serving, (stations, slots[0].beams.shape[-1] if slots else 0))

    def result(self) -> Result:
        return replace(Result(**vars(self)), slots=[Slot(**vars(slot)) for slot in self.slots])


def _from_format_1(result: Data) -> Data:
    """Format 1 has one set of beams, and station k serves user k."""
    stations = records.part(result, "stations", list[Station])
    unserved = [k for k, station in enumerate(stations) if not station["served"]]
    return {"unserved": unserved} | result | {"one_set_of_beams": True}


def _from_format_2(result: Data) -> Data:
    """Format 3 says what is sent in `slots` alone, has one `stop`, and types its warnings."""
    result["settings"] = _as_version_1_ran(result)
    if result.get("one_set_of_beams", True):
        result["slots"] = [_only_slot(result)]
    traffic = {"wire_bytes": None} | result["traffic"]
    if traffic.get("by_link") and not traffic.get("links"):
        traffic["links"] = _links_in_use(result)
    return result | {
        "stop": result.get("stop_reason") or result["stop"],
        "traffic": traffic,
        "caveats": [{"code": "stored", "text": text} for text in result.get("warnings", [])],
    }


def _as_version_1_ran(result: Data) -> Data:
    """It gave Shannon's Mbit/s, tested only the utility, and under max-min ignored the weights."""
    settings: Data = result["settings"] | {"radio": "shannon", "downlink_share": 1.0}
    settings.update(records.part({"settings": settings}, "settings", _NumericSettings))
    if "tolerance" in settings:
        settings["stop_on"] = "utility"
    weights = settings.get("weights", [])
    if settings.get("utility") == "max-min" and len(set(weights) - {0}) > 1:
        equal = [(weight > 0) / sum(map(bool, weights)) for weight in weights]
        settings |= {"weights": equal, "ignored_weights": weights}
    return settings


def _only_slot(result: Data) -> Data:
    """One set of beams. Under TDMA, each was sent for `time_share` of the time."""
    rates = records.part(result, "rates", Reals)
    time_share = records.part({"time_share": 1} | result, "time_share", float)
    if not 0 < time_share <= 1:
        raise ValueError(f"time_share is {time_share}")
    serving = np.array(result["settings"].get("serving", range(len(rates))), int)
    users = np.full(len(result["beams"]["re"]), NOBODY)
    users[serving] = np.arange(len(rates))
    return {
        "share": 1.0,
        "users": users.tolist(),
        "beams": result["beams"],
        "rates": np.where(users == NOBODY, 0, rates[users] / time_share).tolist(),
        "in_turn": time_share < 1,
    }


def _links_in_use(result: Data) -> Data:
    """`by_link` has a matrix [sender][receiver] of each count, in the order of its `nodes`."""
    nodes = records.part(result, "traffic.by_link.nodes", list[Node])
    names = ("values", "messages", "bytes")
    counts = np.array([records.part(result, f"traffic.by_link.{name}", Integers) for name in names])
    senders, receivers = np.nonzero(counts.any(axis=0))
    return {
        "sender": [nodes[place] for place in senders],
        "receiver": [nodes[place] for place in receivers],
        **dict(zip(names, counts[:, senders, receivers].tolist(), strict=True)),
    }


RESULT = records.Kind(
    "result",
    _StoredResult,
    "format",
    "Run again, and save the result.",
    (_from_format_1, _from_format_2),
)


def from_dict(document: object, source: object) -> Result:
    """A result from JSON data of any format. `source` names it in errors."""
    result = records.from_data(RESULT, document, source).result()
    assert isinstance(document, dict)
    stored = document.get("beams") if document["format"] == RESULT.format else None
    if stored and [stored] != [slot["beams"] for slot in document["slots"]]:
        raise InputError(
            f"{source}: beams is not that of the one slot in slots, so one of them was changed. "
            "Change slots, and delete beams."
        )
    return result


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a result saved as `.json`, `.mat` or `.npz`."""
    document = read_document(path)
    if isinstance(document, list):
        raise InputError(f"{path} holds a list of results. Give the file of a single run.")
    return from_dict(document, path)
