"""What a replay delivered, and its JSON form."""

import os
from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from cobeam_base import records
from cobeam_base.caveats import Caveat
from cobeam_base.files import output_suffix, write_atomic
from cobeam_base.formats import by_column, described, notebook_table
from cobeam_base.records import Reals
from cobeam_maths.radio import Radio, radio_of

HISTORY = ("utility", "promised", "goodput", "outage", "worst_outage", "offset_db", "age_ms")
_OF_FIRST = ("epochs", "goodput", "outage", "utility", "traffic")
_BY_USER = ("goodput", "outage", "offset_db", "acknowledgements")


class TrackTraffic(TypedDict):
    """What crossed the backhaul in all of a scheme's epochs."""

    values: int
    messages: int
    bytes: int
    wire_bytes: int
    site_kbps: list[float]
    """What each station sent and received."""
    centre_kbps: float
    """The same for the coordinator, hub or centre."""


@described
@dataclass(frozen=True, kw_only=True, eq=False, slots=True)
class Delivery:
    """What one scheme delivered. Rates are in bit/s/Hz, and arrays have an entry for each user."""

    name: str
    """The scheme's: its algorithm, and any @N."""
    epochs: int
    """How often it chose beams."""
    utility: float
    """Of `goodput`."""
    goodput: Reals
    """The mean over frames of rate × success × share of the time."""
    goodput_mbps: Reals | None = None
    """The same through the radio, if the bandwidth is known."""
    outage: Reals
    """The share of the user's air time that failed."""
    offset_db: Reals
    """Where rate adaptation ended, against the promised SINR."""
    acknowledgements: Reals
    """How many the user's rate adaptation received."""
    update_ms: float
    """The mean time that an epoch took on the simulated clock."""
    age_ms: float
    """The mean over frames of the time since the estimate that their beams come from."""
    traffic: TrackTraffic
    """`values`, `messages`, `bytes`, `wire_bytes`, `site_kbps` and `centre_kbps`."""
    history: dict[str, Reals]
    """By instant: the `utility` delivered and `promised`, the users' mean `goodput` and `outage`,
    the `worst_outage` of a user so far, the median `offset_db`, and `age_ms`."""

    def row(self) -> dict[str, Any]:
        """Its line in a table, by heading."""
        mbps = self.goodput_mbps
        return {
            "scheme": self.name,
            "utility": self.utility,
            "mean goodput": float(self.goodput.mean()),
            **({} if mbps is None else {"mean, Mbit/s": float(mbps.mean())}),
            "worst goodput": float(self.goodput.min()),
            "worst outage, %": 100 * float(self.outage.max()),
            "epochs": self.epochs,
            "update, ms": self.update_ms,
            "age, ms": self.age_ms,
            "site, kbit/s": float(np.mean(self.traffic["site_kbps"])),
        }


@described
@dataclass(frozen=True, kw_only=True, eq=False)
class Track:
    """One or more schemes on one trace.

    `epochs`, `goodput`, `outage`, `utility` and `traffic` are those of the first scheme, and
    `track["sca"]` is the Delivery of another.
    """

    name: str
    """The scenario's."""
    source: str
    """What was read or generated, in a sentence."""
    schemes: list[Delivery]
    """What each delivered."""
    instants: int
    """How many the whole trace has. `time_s` is shorter while it is played, or if cut short."""
    time_s: Reals
    """The start of each instant that was played."""
    target: Reals
    """Each user's outage target."""
    settings: dict[str, Any]
    """The options in effect."""
    driver: str = "memory"
    """Version 1.1 could also play each epoch on real `processes`."""
    versions: dict[str, str] = field(default_factory=dict)
    """Of cobeam, and of what it ran on."""
    caveats: list[Caveat] = field(default_factory=list)
    """What is true of it but surprising: each has a `code`, a `text` and `nodes`."""

    def __post_init__(self) -> None:
        if not self.schemes or not 0 < len(self.time_s) <= self.instants:
            raise ValueError("`schemes` or `time_s` has the wrong length")
        if radio := radio_of(self.settings):
            records.convert(vars(radio), Radio)
        for number, scheme in enumerate(self.schemes):
            by_user = {name: getattr(scheme, name) for name in _BY_USER}
            if scheme.goodput_mbps is not None:
                by_user["goodput_mbps"] = scheme.goodput_mbps
            by_instant = {f"history.{name}": scheme.history[name] for name in HISTORY}
            for arrays, axis in ((by_user, self.target), (by_instant, self.time_s)):
                for name, array in arrays.items():
                    if not array.shape == axis.shape == (axis.size or 1,):
                        raise ValueError(f"`schemes[{number}].{name}` has the wrong length")

    def __getitem__(self, name: str) -> Delivery:
        return {scheme.name: scheme for scheme in self.schemes}[name]

    @property
    def warnings(self) -> list[str]:
        """The text of each caveat."""
        return [caveat.text for caveat in self.caveats]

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
    def traffic(self) -> TrackTraffic:
        return self.schemes[0].traffic

    def __repr__(self) -> str:
        utilities = ", ".join(f"{one.name} {one.utility:.4g}" for one in self.schemes)
        return f"<Track of {len(self.time_s)} instants: {utilities} bit/s/Hz>"

    def rows(self) -> list[dict[str, Any]]:
        """The schemes' table. With a bandwidth, it also has the mean goodput in Mbit/s."""
        return [scheme.row() for scheme in self.schemes]

    def described(self) -> str:
        """What the figures in the schemes' rows are."""
        utility, played = self.settings.get("utility"), len(self.time_s)
        span = f"{played}" if played == self.instants else f"only {played} of {self.instants}"
        named = utility if isinstance(utility, str) else f"β = {utility}"
        radio = radio_of(self.settings)
        mbps = f"Mbit/s are for {radio}. " if radio else ""
        return (
            f"Delivered over {span} instants, in bit/s/Hz; the utility is {named}. "
            f"{mbps}Times are on the simulated clock."
        )

    def to_dict(self) -> dict[str, Any]:
        """The track as strict JSON data."""
        first = {name: getattr(self, name) for name in _OF_FIRST}
        return records.plain(records.to_data(TRACK, self) | first | {"warnings": self.warnings})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the track, atomically, as `.json`."""
        output_suffix(path, ".json")
        write_atomic(path, records.encode(self.to_dict()))

    def _repr_html_(self) -> str:
        return notebook_table(self, by_column(self.rows()), self.warnings, [self.described()])


def _from_format_1(track: records.Data) -> records.Data:
    """It had only the text of each warning, and its Mbit/s were Shannon's."""
    track["settings"] |= {"radio": "shannon", "downlink_share": 1.0}
    if radio := radio_of(track["settings"]):
        for scheme in track["schemes"]:
            scheme["goodput_mbps"] = radio.mbps(scheme["goodput"]).tolist()
    return track | {"caveats": [{"code": "stored", "text": text} for text in track["warnings"]]}


TRACK = records.Kind(
    "track",
    Track,
    "track_format",
    "Make one with cobeam track, and save it.",
    migrations=(_from_format_1,),
)


def load_track(path: str | os.PathLike[str]) -> Track:
    """Open a saved track."""
    return records.load(TRACK, path)
