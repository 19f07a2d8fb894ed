"""What a replay delivered, and its JSON form."""

import json
import os
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.results.result import read_document
from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic

FORMAT = 1
HISTORY = ("utility", "promised", "goodput", "outage", "worst_outage", "offset_db", "age_ms")
TRAFFIC = ("values", "messages", "bytes", "wire_bytes", "site_kbps", "centre_kbps")
_OF_FIRST = ("epochs", "goodput", "outage", "utility", "traffic")
_BY_USER = ("goodput", "outage", "offset_db", "acknowledgements")


@dataclass(frozen=True, kw_only=True, eq=False)
class Delivery:
    """What one scheme delivered. Rates are in bit/s/Hz, and arrays have an entry for each user."""

    name: str
    epochs: int
    """How often it chose beams."""
    utility: float
    """Of `goodput`."""
    goodput: np.ndarray
    """The mean over frames of rate × success × share of the time."""
    outage: np.ndarray
    """The share of the user's air time that failed."""
    offset_db: np.ndarray
    """Where rate adaptation ended, against the promised SINR."""
    acknowledgements: np.ndarray
    update_ms: float
    """The mean time that an epoch took on the simulated clock."""
    age_ms: float
    """The mean over frames of the time since the estimate that their beams come from."""
    traffic: dict[str, Any]
    """The totals `values`, `messages`, `bytes` and `wire_bytes`. `site_kbps` is what each station
    sent and received, and `centre_kbps` the same for the coordinator, hub or centre."""
    history: dict[str, np.ndarray]
    """By instant: the `utility` delivered and `promised`, the users' mean `goodput` and `outage`,
    the `worst_outage` of a user so far, the median `offset_db`, and `age_ms`."""

    def row(self, bandwidth_mhz: float | None) -> dict[str, Any]:
        """Its line in a table, by heading."""
        mean = float(self.goodput.mean())
        return {
            "scheme": self.name,
            "utility": self.utility,
            "mean goodput": mean,
            **({"mean, Mbit/s": mean * bandwidth_mhz} if bandwidth_mhz else {}),
            "worst goodput": float(self.goodput.min()),
            "worst outage, %": 100 * float(self.outage.max()),
            "epochs": self.epochs,
            "update, ms": self.update_ms,
            "age, ms": self.age_ms,
            "site, kbit/s": float(np.mean(self.traffic["site_kbps"])),
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class Track:
    """One or more schemes on one trace.

    `epochs`, `goodput`, `outage`, `utility` and `traffic` are those of the first scheme, and
    `track["sca"]` is the Delivery of another.
    """

    name: str
    source: str
    """What was read or generated, in a sentence."""
    schemes: list[Delivery]
    instants: int
    """How many the whole trace has. `time_s` is shorter while it is played, or if cut short."""
    time_s: np.ndarray
    """The start of each instant that was played."""
    target: np.ndarray
    """Each user's outage target."""
    settings: dict[str, Any]
    driver: str
    versions: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __getitem__(self, name: str) -> Delivery:
        return {scheme.name: scheme for scheme in self.schemes}[name]

    @property
    def epochs(self) -> int:
        return self.schemes[0].epochs

    @property
    def goodput(self) -> np.ndarray:
        return self.schemes[0].goodput

    @property
    def outage(self) -> np.ndarray:
        return self.schemes[0].outage

    @property
    def utility(self) -> float:
        return self.schemes[0].utility

    @property
    def traffic(self) -> dict[str, Any]:
        return self.schemes[0].traffic

    def __repr__(self) -> str:
        utilities = ", ".join(f"{one.name} {one.utility:.4g}" for one in self.schemes)
        return f"<Track of {len(self.time_s)} instants: {utilities} bit/s/Hz>"

    def rows(self) -> list[dict[str, Any]]:
        """The schemes' table. With a bandwidth, it also has the mean goodput in Mbit/s."""
        return [scheme.row(self.settings.get("bandwidth_mhz")) for scheme in self.schemes]

    def described(self) -> str:
        """What the figures in the schemes' rows are."""
        utility, played = self.settings.get("utility"), len(self.time_s)
        span = f"{played}" if played == self.instants else f"only {played} of {self.instants}"
        named = utility if isinstance(utility, str) else f"β = {utility}"
        return (
            f"Delivered over {span} instants, in bit/s/Hz; the utility is {named}. "
            "Times are on the simulated clock."
        )

    def to_dict(self) -> dict[str, Any]:
        """The track as strict JSON data."""
        first = {name: getattr(self, name) for name in _OF_FIRST}
        document = {"track_format": FORMAT, **first, **asdict(self)}
        return json.loads(
            json.dumps(document, default=lambda array: array.tolist(), allow_nan=False)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the track, atomically, as `.json`."""
        check_name(path)
        write_atomic(path, json.dumps(self.to_dict()) + "\n")


def check_name(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".json":
        raise InputError(f"cannot write {path}: the name of a track must end in .json.")


def load_track(path: str | os.PathLike[str]) -> Track:
    """Open a track saved by `cobeam track --out`."""
    return from_dict(read_document(path), str(path))


def from_dict(document: Any, source: str) -> Track:
    """A track from JSON data. `source` names it in errors."""
    if not isinstance(document, dict) or "track_format" not in document:
        raise InputError(f"{source} is not a track. Make one with: cobeam track SOURCE --out FILE")
    try:
        if values.whole("track_format", document["track_format"]) == FORMAT:
            return _track(document)
    except KeyError as error:
        raise InputError(f"{source} lacks the field {error}. Save the track again.") from None
    except (AttributeError, TypeError, ValueError) as error:
        fault = str(error).rstrip(".")
        raise InputError(f"{source} is damaged: {fault}. Save the track again.") from None
    raise InputError(f"{source}: this cobeam reads tracks of format {FORMAT}. Update it.")


def _track(document: dict[str, Any]) -> Track:
    time_s, target = (_vector(name, document[name]) for name in ("time_s", "target"))
    schemes = [_delivery(one, len(target), len(time_s)) for one in document["schemes"]]
    if not schemes:
        raise ValueError("it holds no scheme")
    settings = dict(document["settings"])
    if "bandwidth_mhz" in settings:
        settings["bandwidth_mhz"] = values.real("bandwidth_mhz", settings["bandwidth_mhz"], 0, 1e6)
    return Track(
        name=str(document["name"]),
        source=str(document["source"]),
        schemes=schemes,
        instants=values.whole("instants", document["instants"], len(time_s)),
        time_s=time_s,
        target=target,
        settings=settings,
        driver=str(document["driver"]),
        versions=dict(document["versions"]),
        warnings=[str(text) for text in document["warnings"]],
    )


def _delivery(document: dict[str, Any], users: int, instants: int) -> Delivery:
    parts: dict[str, Any] = {name: _vector(name, document[name], users) for name in _BY_USER}
    for one in fields(Delivery):
        if one.type is float:
            parts[one.name] = values.real(one.name, document[one.name], 0, 1e30)
    traffic = {name: document["traffic"][name] for name in TRAFFIC}
    for name, counts in traffic.items():
        _vector(name, np.ravel(counts))
    return Delivery(
        name=str(document["name"]),
        epochs=values.whole("epochs", document["epochs"], 1),
        traffic=traffic,
        history={name: _vector(name, document["history"][name], instants) for name in HISTORY},
        **parts,
    )


def _vector(name: str, numbers: Any, length: int | None = None) -> np.ndarray:
    array = values.reals(name, numbers)
    if array.ndim != 1 or not len(array) or len(array) != (length or len(array)):
        raise ValueError(f"{name} has the wrong length")
    if np.abs(array).max() > 1e30:
        raise ValueError(f"{name} is out of range")
    return array
