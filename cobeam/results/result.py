"""What a run gives, and its JSON form."""

import json
import math
import os
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from beamforming.utility import beta_of, mean_rate
from cobeam.results import exports
from cobeam.results.traffic import Traffic
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic

FORMAT = 1
STOPS = ("converged", "max-rounds", "interrupted", "station-lost")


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
    beams: np.ndarray
    """(K, Nt), in sqrt(W). A beam that was out of reach is a row of NaN (null in JSON)."""
    traffic: Traffic = field(default_factory=Traffic)
    seconds: Seconds = field(default_factory=Seconds)
    hops: int = 0
    parallel_solves: int = 1
    """The most stations that the schedule has solving at once."""
    cores: int | None = None
    """How many cores the processes shared, if they ran on one machine."""
    mrt_rates: np.ndarray | None = None
    time_share: float = 1.0
    """The share of the time for which each station sends: 1/K for TDMA."""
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
        object.__setattr__(self, "stop_reason", self.stop_reason or self.stop)

    @property
    def served(self) -> np.ndarray:
        """Which users have a direct link. The others are left out of every mean and minimum."""
        flags = [bool(station.get("served", True)) for station in self.stations]
        return np.array(flags or [True] * len(self.rates))

    @property
    def mrt_utility(self) -> float | None:
        """What MRT gives under this result's utility and weights, if its rates are known."""
        if self.mrt_rates is None or "weights" not in self.settings:
            return None
        weights = self.settings["weights"] * self.served
        return float(mean_rate(self.mrt_rates, weights, beta_of(self.settings["utility"])))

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
        document: dict[str, Any] = {"format": FORMAT}
        for item in fields(self):
            value = getattr(self, item.name)
            if isinstance(value, Traffic | Seconds):
                value = asdict(value)
            document[item.name] = value.tolist() if isinstance(value, np.ndarray) else value
        reached = [not np.isnan(beam).any() for beam in self.beams]

        def where_reached(values: np.ndarray) -> list[Any]:
            return [v.tolist() if ok else None for v, ok in zip(values, reached, strict=True)]

        document["beams"] = {
            "re": where_reached(self.beams.real),
            "im": where_reached(self.beams.imag),
        }
        document["power"] = where_reached(self.power)
        document["peak_antenna_power"] = where_reached(self.peak_antenna_power)
        return document

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, atomically, as `.json`, `.mat`, `.npz` or `.csv`."""
        write_atomic(path, exports.writer(path)(self))


def from_dict(document: Any, source: str) -> Result:
    """A result from JSON data. `source` names it in errors."""
    if not isinstance(document, dict) or "format" not in document or "beams" not in document:
        raise InputError(f"{source} is not a cobeam result. Make one with: cobeam run --out FILE")
    if isinstance(document["format"], str):
        raise InputError(f"{source} has its numbers in quotes. Save the result again.")
    if document["format"] != FORMAT:
        raise InputError(
            f"{source} has result format {document['format']!r}, and this cobeam reads format "
            f"{FORMAT}. Upgrade cobeam."
        )
    try:
        return _build(document)
    except KeyError as error:
        raise InputError(f"{source} lacks the field {error}. Save the result again.") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{source} is damaged: {error}. Save the result again.") from None


def _build(document: dict[str, Any]) -> Result:
    rates = _finite(document["rates"], "rates")
    real, imag = document["beams"]["re"], document["beams"]["im"]
    width = max((len(row) for row in real if row is not None), default=1)
    beams = np.full((len(rates), width), np.nan, complex)
    if not len(real) == len(imag) == len(rates) > 0 or (rates < 0).any():
        raise ValueError("it needs one beam and one rate, not below 0, for each station")
    for k, (re, im) in enumerate(zip(real, imag, strict=True)):
        if re is not None:
            if not len(re) == len(im) == width:
                raise ValueError(f"beam {k} does not have {width} entries")
            beams[k] = _finite(re, f"beam {k}") + 1j * _finite(im, f"beam {k}")
    if document["stop"] not in STOPS:
        raise ValueError(f"stop is {document['stop']!r}")
    mrt = document.get("mrt_rates")
    built_here = ("history", "rates", "beams", "traffic", "seconds")
    parts: dict[str, Any] = _known(Result, document, but=built_here) | {
        "algorithm": str(document["algorithm"]),
        "rounds": int(document["rounds"]),
        "utility": float(_finite([document["utility"]], "utility")[0]),
        "history": _finite(document["history"], "history"),
        "rates": rates,
        "beams": beams,
        "cores": None if document.get("cores") is None else int(document["cores"]),
        "mrt_rates": None if mrt is None else _finite(mrt, "mrt_rates").reshape(rates.shape),
        "traffic": Traffic(**_known(Traffic, document["traffic"])),
        "seconds": Seconds(**_known(Seconds, document["seconds"])),
    }
    result = Result(**parts)
    if not 0 < result.time_share <= 1:
        raise ValueError(f"time_share is {result.time_share}")
    if result.stations and [type(entry) for entry in result.stations] != [dict] * len(rates):
        raise ValueError("stations must hold a table for each station")
    if "weights" in result.settings:
        _finite(result.settings["weights"], "weights").reshape(rates.shape)
        beta_of(result.settings["utility"])
    if "antennas" in result.settings:
        antennas = _finite(result.settings["antennas"], "antennas").reshape(rates.shape)
        result.settings["antennas"] = antennas.astype(int).tolist()
    return result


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


def _finite(values: Any, name: str) -> np.ndarray:
    array = np.array(values, float)
    if array.ndim != 1 or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold only finite numbers")
    return array


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a result saved as `.json`, `.mat` or `.npz`."""
    document = read_document(path)
    if isinstance(document, list):
        raise InputError(
            f"{path} holds a list of results. Save a single one with cobeam run --out."
        )
    return from_dict(document, str(path))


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
