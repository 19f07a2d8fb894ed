"""A station's own share of the network that a method works on, in scaled units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cobeam_maths import baselines
from cobeam_maths.interface import Turn
from cobeam_maths.methods.registry import Entry
from cobeam_maths.network import NOBODY
from cobeam_maths.outage import rayleigh
from cobeam_maths.slots import Transmission
from protocol.job import Job
from scenarios.rows import StationRow


class Cell:
    """One node's links in one of `Job.problems`. The control centre has none."""

    def __init__(self, me: int, job: Job, row: StationRow | None, slot: int):
        self.me, self.problem = me, job.problems[slot]
        self.job = job
        network = self.problem.network
        self.row, self.mean = np.zeros((0, 0, 0), complex), None
        if job.rician:  # the centre has no rays, but must know that the stations do
            self.mean = np.zeros((0, 0), complex)
        self.given: list[Transmission] = []
        """The start that the user gave."""
        if row:
            links = self.problem.links[network.links_from(me)]
            entries = np.where(links < 0, -1, links - job.network.links_from(me).start)
            self.row = read_only(_picked(row.scaled(), entries))
            if job.rician:
                mean = row.scaled_mean()
                rays = np.zeros(row.Q.shape[:2]) if mean is None else mean
                self.mean = read_only(_picked(rays, entries))
            self.given = _given(job, row)
        self.victims = {me: 0}
        """By station, where its user stands in `row`. This station is among them."""
        self.interferers = {me: 0}
        """By station, where its gain stands in this user's column."""
        if row and not job.method.schedules_users:
            self.victims = _places(network.link_user[network.links_from(me)])
            self.interferers = _places(network.link_station[network.links_to(me)])
            self.given = self.given[slot : slot + 1] or self.given[:1]
        self.served = row is not None and bool(
            job.method.schedules_users or self.row[self.victims[me]].any()
        )
        """If not, the station has nobody to reach, and stays silent."""

    @cached_property
    def margins(self) -> np.ndarray:
        """The `safety_margins` of `row`."""
        network = self.problem.network
        users = network.link_user[network.links_from(self.me)]
        return rayleigh.safety_margins(self.row, users == self.me)

    def turn(self, state: dict[str, Any], **known: Any) -> Turn:
        """What an act is told. `known` is what the station has heard or been granted."""
        settings, problem = self.job.settings, self.problem
        fields: Mapping[str, Any] = _NOTHING_KNOWN | known
        return Turn(
            station=self.me,
            stations=self.job.stations,
            row=self.row,
            state=state,
            weights=problem.weights,
            outage=problem.outage,
            seed=settings.seed,
            network=problem.network,
            mean=self.mean,
            rest_share=problem.rest_share,
            given=self.given,
            **fields,
        )


_NOTHING_KNOWN: dict[str, Any] = {
    "beam": np.zeros(0, complex),
    "column": np.zeros(0),
    "table": None,
    "heard": {},
    "to": (),
    "round": 0,
    "beta": 0.0,
    "start": 0,
    "caution": 0,
}


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _picked(by_link: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The given entries, with zeros for −1."""
    picked = np.zeros((len(entries), *by_link.shape[1:]), complex)
    picked[entries >= 0] = by_link[entries[entries >= 0]]
    return picked


def _places(stations: np.ndarray) -> dict[int, int]:
    return {station: place for place, station in enumerate(stations.tolist())}


def with_warm_start(row: StationRow, sent: Sequence[Transmission], method: Entry) -> StationRow:
    """The row, with what its station is to begin from: a user's start, or the last epoch."""
    beams = np.array([part.beam for part in sent])
    # A silent beam has no slope to climb, so it becomes a faint MRT. A hub can revive its own.
    for slot, part in enumerate([] if method.schedules_users else sent):
        if part.user == NOBODY:
            continue
        link = int(row.users.searchsorted(part.user))
        if (part.beam.conj() @ row.Q[link] @ part.beam).real <= baselines.SILENT * row.noise[link]:
            beams[slot] = baselines.FAINT * (baselines.mrt(row.Q, link) * np.sqrt(row.power))
    users, shares = np.array([part.user for part in sent]), np.array([part.share for part in sent])
    return replace(row, start=beams, start_users=users, start_shares=shares / shares.sum())


def _given(job: Job, row: StationRow) -> list[Transmission]:
    if row.start is None:
        return []
    beams = np.atleast_2d(row.start) / np.sqrt(row.power)
    if row.start_users is None or row.start_shares is None:
        first_user = next(iter(job.network.users_of(row.station).tolist()), -1)
        return [Transmission(1.0, first_user, beams[0], 0.0)]
    slots = zip(row.start_shares.tolist(), row.start_users.tolist(), beams, strict=True)
    return [Transmission(share, user, beam, 0.0) for share, user, beam in slots]
