"""The part of a job that one station needs, so that a sparse deployment grows with its links.

That part is a small job of its own: the station and its neighbours, their users, and the links that
leave the station or reach its users. To take part in a run, the station widens it to the size of
the whole network again, with stand-ins for the stations and users that it never deals with.

Under `hub`, the folders of a ring of 100 stations of 4 antennas take 0.44 MB, and of 1,000 take 4.4
MB. The exception is max-min with unequal weights and no hub, where each station needs every weight.
"""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobeam_base import records
from cobeam_maths.network import NOBODY
from protocol.job import Job


@dataclass(frozen=True)
class Excerpt:
    """Where a station's part of a job lies in the whole."""

    stations: tuple[int, ...]
    users: tuple[int, ...]
    """The whole network's numbers for the part's stations and users."""
    stations_with: tuple[int, ...]
    """How many of all the stations have no user, one user, and so on. That sets the slots."""
    links: tuple[Mapping[str, Any], ...] = ()
    """The emulated backhaul, whose slowest link stretches everyone's deadlines."""


def has_excerpt(job: Job, node: int) -> bool:
    """Whether a node can do with a part of the job."""
    if node < 0 or not job.method.sparse or job.network.is_complete:
        return False
    # Under max-min, stations with no hub measure each weight against the largest of all.
    return job.method.has_hub or math.isfinite(job.settings.beta) or len(set(job.weights)) == 1


def cut(job: Job, station: int) -> tuple[Job, Excerpt]:
    network = job.network
    # A job needs a user, so a station that has no link at all borrows a neighbour.
    stations = sorted({station, *(network.neighbours(station) or network.serving[:1].tolist())})
    users = np.sort(np.concatenate([network.users_of(k) for k in stations]))
    columns = [network.links_to(user) for user in network.users_of(station)]
    links = np.unique(np.r_[network.links_from(station), network.direct_link[users], *columns])
    part = job.restricted(stations, users, links)
    stations_with = tuple(np.bincount(network.user_counts).tolist())
    return part, Excerpt(tuple(stations), tuple(users.tolist()), stations_with, job.links)


def digest_of(part: Job, excerpt: Excerpt) -> bytes:
    """What a station with an excerpt shows the coordinator, in place of the whole job's digest."""
    place = json.dumps(records.plain(excerpt), sort_keys=True).encode()
    return hashlib.sha256(part.digest + place).digest()[: len(part.digest)]


def widen(part: Job, excerpt: Excerpt, others: Mapping[int, Sequence[int]] | None = None) -> Job:
    """A job that the part's station cannot tell from the whole one.

    `others` gives the true users of some further stations.
    """
    stations, users = np.array(excerpt.stations, int), np.array(excerpt.users, int)
    serving = _with_stand_ins(stations[part.network.serving], excerpt, others or {})
    count = len(serving)
    known_links = stations[part.network.link_station] * count + users[part.network.link_user]
    link_station, link_user = np.divmod(
        np.union1d(known_links, serving * count + np.arange(count)), count
    )
    arrays = {"serving": serving, "link_station": link_station, "link_user": link_user}
    arrays["antennas"] = np.ones(sum(excerpt.stations_with), int)
    arrays["antennas"][stations] = part.antennas
    if part.per_antenna:
        arrays["per_antenna"] = np.zeros(len(arrays["antennas"]), bool)
        arrays["per_antenna"][stations] = part.per_antenna
    for name in ("weights", "outage", "noise", "rest"):
        arrays[name] = np.full(count, getattr(part, name)[0], float)
        arrays[name][users] = getattr(part, name)
    fields: dict[str, Any] = {name: tuple(array.tolist()) for name, array in arrays.items()}
    return replace(part, **fields, links=excerpt.links, known_as=digest_of(part, excerpt))


def _with_stand_ins(
    known: np.ndarray, excerpt: Excerpt, others: Mapping[int, Sequence[int]]
) -> np.ndarray:
    """(J,): each user's station. Unknown users are dealt out so that `stations_with` holds."""
    sizes = np.arange(len(excerpt.stations_with))
    serving = np.full(sizes @ excerpt.stations_with, NOBODY)
    serving[list(excerpt.users)] = known
    for station, users in others.items():
        serving[list(users)] = station
    is_far = ~np.isin(np.arange(sum(excerpt.stations_with)), [*excerpt.stations, *others])
    counts = np.bincount(serving[serving != NOBODY], minlength=len(is_far))
    far_with = excerpt.stations_with - np.bincount(counts[~is_far], minlength=len(sizes))
    serving[serving == NOBODY] = np.repeat(np.flatnonzero(is_far), np.repeat(sizes, far_with))
    return serving
