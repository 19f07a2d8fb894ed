"""What every node of a run is told: public facts and settings, and no covariance."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from msgspec import Meta

from cobeam_base import records
from cobeam_base.errors import InputError
from cobeam_maths.antennas import antenna_limits
from cobeam_maths.methods.registry import Entry, entry_of
from cobeam_maths.network import NOBODY, Network
from protocol.backhaul.links import Backhaul
from protocol.messages import BlockKind, Grant
from protocol.nodes import CENTRE, COORDINATOR, describe
from protocol.settings import OPTIONS, Settings, class_name

_LOCAL = [name for name, option in OPTIONS.items() if option.local]
_SINCE_2_0 = ("stop_on", "radio", "downlink_share")
Watts = Annotated[float, Meta(ge=0, le=1e300)]


class Problem(NamedTuple):
    """The network that a method is set to work on: one equal slot, or else the whole network."""

    network: Network
    links: np.ndarray
    """The job's link behind each of its links, or −1 for a link of zeros."""
    users: np.ndarray
    """The job's user behind each of its users, or −1."""
    weights: np.ndarray
    outage: np.ndarray
    rest_share: np.ndarray


@dataclass(frozen=True)
class Job:
    """`antennas` has an entry for each station; `weights`, `outage` and `noise` for each user."""

    antennas: tuple[Annotated[int, Meta(ge=1, le=10**5)], ...]
    weights: tuple[Annotated[float, Meta(ge=0, le=1)], ...]
    outage: tuple[Annotated[float, Meta(gt=0, lt=1)], ...]
    noise: tuple[Watts, ...]
    """At each user, W. Every row is scaled by it, so all must agree."""
    settings: Settings
    links: tuple[Mapping[str, Any], ...] = ()
    scenario: str = ""
    """The scenario's digest, or empty when nobody holds the whole scenario."""
    serving: tuple[int, ...] | None = None
    """Each user's station. By default, station k serves user k."""
    link_station: tuple[int, ...] | None = None
    link_user: tuple[int, ...] | None = None
    """The links that exist, as in `Network`. By default, all do."""
    rest: tuple[Watts, ...] | None = None
    """A bound on each user's interference from links that are not listed, W."""
    direct_rays: bool = False
    per_antenna: tuple[bool, ...] | None = None
    """Which stations have a power limit on each antenna. By default, none."""
    layers: int | None = None
    own_aim: bool = False
    """What the `Schedule` of a user's method says of its `layers`, and whether it has an `aim`."""
    station_numbers: tuple[int, ...] | None = None
    """In an epoch that lacks some stations: the deployment's number for each of the others."""
    known_as: bytes = b""
    """The digest, where nodes hold different parts of one job, and so cannot work it out."""

    def __post_init__(self) -> None:
        users = len(self.serving or self.antennas)
        by_user = (self.weights, self.outage, self.noise, self.rest or self.noise)
        if not self.antennas or any(len(each) != users for each in by_user):
            raise InputError("weights, outage, noise and rest each need one entry a user.")
        if len(self.per_antenna or self.antennas) != self.stations:
            raise InputError("per_antenna needs one entry a station.")
        self._check_links()
        _ = self.backhaul  # a bad link is refused before any process starts

    def _check_links(self) -> None:
        if self.serving is None and self.link_user is None:
            return
        network, users = self.network, len(self.noise)
        pairs = network.link_station * users + network.link_user
        stations = np.concatenate([network.serving, network.link_station])
        in_range = np.isin(stations, range(self.stations)).all()
        in_range = in_range and np.isin(network.link_user, range(users)).all()
        if not (in_range and (np.diff(pairs) > 0).all() and len(network.direct_link) == users):
            raise InputError("the job's links do not fit its stations. Run cobeam deploy again.")

    @property
    def stations(self) -> int:
        return len(self.antennas)

    @cached_property
    def antenna_limits(self) -> np.ndarray:
        limits = antenna_limits(self.per_antenna or False, self.antennas)
        limits.flags.writeable = False  # methods are handed them
        return limits

    def describe(self, node: int) -> str:
        """A node as the user knows it."""
        return describe(self.station_numbers[node] if self.station_numbers and node >= 0 else node)

    @cached_property
    def network(self) -> Network:
        serving = np.array(self.serving or range(self.stations), int)
        if self.link_user is None:
            return Network.complete(self.stations, serving)
        links = np.array([self.link_station, self.link_user], int)
        return Network(self.stations, serving, *links)

    def restricted(self, stations: Sequence[int], users: np.ndarray, links: np.ndarray) -> "Job":
        """The job of only these stations, users and links, numbered afresh, with no backhaul."""
        network, rest = self.network, np.broadcast_to(self.rest or 0.0, len(self.noise))
        arrays = {
            "antennas": np.array(self.antennas)[list(stations)],
            "weights": np.array(self.weights)[users],
            "outage": np.array(self.outage)[users],
            "noise": np.array(self.noise)[users],
            "rest": rest[users],
            "serving": np.searchsorted(stations, network.serving[users]),
        }
        if self.per_antenna:
            arrays["per_antenna"] = np.array(self.per_antenna)[list(stations)]
        if self.link_user is not None:
            arrays["link_station"] = np.searchsorted(stations, network.link_station[links])
            arrays["link_user"] = np.searchsorted(users, network.link_user[links])
        kept: dict[str, Any] = {name: tuple(array.tolist()) for name, array in arrays.items()}
        return replace(self, **kept, links=(), known_as=b"")

    def users_hearing(self, stations: Sequence[int]) -> list[int]:
        """Those with a link from any of these stations."""
        network = self.network
        return np.unique(network.link_user[np.isin(network.link_station, stations)]).tolist()

    @property
    def rician(self) -> bool:
        """Whether the promises are exact Rician rates."""
        return self.direct_rays and self.settings.fading == "exact"

    @cached_property
    def problems(self) -> list[Problem]:
        """What the method solves, one after another. Each gets an equal share of the time."""
        network, rest = self.network, np.array(self.rest or 0.0)
        by_user = self.weights, self.outage, rest / (rest + self.noise)
        if self.method.schedules_users:
            parts = [(network, np.arange(len(network.link_user)), np.arange(network.users))]
        else:
            parts = [
                (*network.slot(slot, dense=not self.method.sparse), network.users_in_slot(slot))
                for slot in range(network.most_users)
            ]
        problems = []
        for part, links, users in parts:
            weights, outage, rest_share = (np.array(each)[users] for each in by_user)
            weights[users == NOBODY] = 0.0
            weights.flags.writeable = outage.flags.writeable = False  # methods are handed them
            problems.append(Problem(part, links, users, weights, outage, rest_share))
        return problems

    @cached_property
    def method(self) -> Entry:
        return entry_of(self.settings.algorithm)

    @cached_property
    def agents(self) -> list[int]:
        """The stations, then the control centre if the method has one."""
        stations = list(range(self.stations))
        return [*stations, CENTRE] if self.method.has_centre else stations

    @property
    def nodes(self) -> list[int]:
        return [COORDINATOR, *self.agents]

    def contacts(self, node: int) -> list[int]:
        """The nodes that a node has a connection to."""
        return self.agents if node == COORDINATOR else [COORDINATOR, *self.peers(node)]

    def first_grant(self, run: int) -> Grant:
        """The grant that a Welcome stands for."""
        kind = BlockKind.SURVEY if self.settings.neighbours else BlockKind.OPEN
        return Grant(run, block=0, hop=1, kind=kind)

    def peers(self, node: int) -> list[int]:
        """The agents that a node opens a connection to."""
        method = self.method
        if method.has_hub or method.in_turn:
            return []
        if method.has_centre and node != CENTRE:
            return [CENTRE]
        if method.sparse and self.link_user is not None and node != CENTRE:
            return self.network.neighbours(node)
        return [k for k in range(self.stations) if k != node]

    @cached_property
    def backhaul(self) -> Backhaul:
        centre = COORDINATOR if self.method.has_hub else CENTRE
        return Backhaul(self.settings, self.stations, self.links, centre)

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
        if self.known_as:
            return self.known_as
        document = self.to_dict()
        settings = document["settings"]
        for name in _LOCAL:
            del settings[name]
        for name in _SINCE_2_0:  # so that a role still owns the state that 1.1 saved for its job
            if settings[name] == OPTIONS[name].default:
                del settings[name]
        for name in ("per_antenna", "layers", "own_aim"):  # likewise
            if not document[name]:
                del document[name]
        settings["algorithm"] = class_name(settings["algorithm"])  # a file's folder differs by host
        return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).digest()[:6]

    def to_dict(self) -> records.Data:
        """Plain data, which `records.convert` checks and turns into a Job again."""
        document = {item.name: getattr(self, item.name) for item in fields(self)}
        del document["station_numbers"], document["known_as"]  # never stored or sent
        return records.plain(document | {"settings": asdict(self.settings)})
