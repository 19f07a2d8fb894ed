"""What every node of a run is told: public facts and settings, and no covariance."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from beamforming.methods.registry import Entry, entry_of
from cobeam_base import values
from cobeam_base.errors import InputError
from protocol.backhaul.links import Backhaul
from protocol.nodes import CENTRE
from protocol.settings import OPTIONS, Settings, class_name

_LOCAL = [name for name, option in OPTIONS.items() if option.local]


@dataclass(frozen=True)
class Job:
    antennas: tuple[int, ...]
    weights: tuple[float, ...]
    outage: tuple[float, ...]
    noise: tuple[float, ...]
    """At each user, W. Every row is scaled by it, so all must agree."""
    settings: Settings
    links: tuple[Mapping[str, Any], ...] = ()
    scenario: str = ""
    """The scenario's digest, or empty when nobody holds the whole scenario."""

    def __post_init__(self) -> None:
        if not 0 < len(self.antennas) == len(self.weights) == len(self.outage) == len(self.noise):
            raise InputError("antennas, weights, outage and noise each need one entry a station.")
        for antennas, weight, outage in zip(self.antennas, self.weights, self.outage, strict=True):
            values.real("antennas", antennas, 1, 1e5)
            values.real("weights", weight, 0, 1)
            values.real("outage", outage, 1e-300, 1 - 1e-16)
        for noise in self.noise:
            values.real("noise", noise, 0, 1e300)
        _ = self.backhaul  # a bad link is refused before any process starts

    @property
    def stations(self) -> int:
        return len(self.antennas)

    @cached_property
    def method(self) -> Entry:
        return entry_of(self.settings.algorithm)

    @cached_property
    def agents(self) -> list[int]:
        """The stations, then the control centre if the method has one."""
        stations = list(range(self.stations))
        return [*stations, CENTRE] if self.method.has_centre else stations

    def peers(self, node: int) -> list[int]:
        """The agents that a node opens a connection to."""
        if self.method.has_centre and node != CENTRE:
            return [CENTRE]
        return [k for k in range(self.stations) if k != node]

    @cached_property
    def backhaul(self) -> Backhaul:
        return Backhaul(self.settings, self.stations, self.links)

    @cached_property
    def retry_s(self) -> float:
        """How long a node waits for something before it asks again."""
        return min(1.0, self.settings.deadline / 10) + 3 * self.backhaul.slowest_s

    @cached_property
    def silence_s(self) -> float:
        """The deadline, stretched so that an emulated slow link is not taken for a death."""
        return self.settings.deadline + 15 * self.backhaul.slowest_s

    @cached_property
    def digest(self) -> bytes:
        """Equal at two nodes when they would run the same job."""
        document = self.to_dict()
        settings = document["settings"]
        for name in _LOCAL:
            del settings[name]
        settings["algorithm"] = class_name(settings["algorithm"])  # a file's folder differs by host
        return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).digest()[:6]

    def to_dict(self) -> dict[str, Any]:
        """Plain data, fit for JSON."""
        return json.loads(json.dumps(asdict(self)))

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Job":
        try:
            return cls(
                antennas=tuple(document["antennas"]),
                weights=tuple(document["weights"]),
                outage=tuple(document["outage"]),
                noise=tuple(document["noise"]),
                settings=Settings.of(document["settings"]),
                links=tuple(document.get("links", ())),
                scenario=str(document.get("scenario", "")),
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"the job's description is incomplete ({error}). Run cobeam deploy again."
            ) from None
