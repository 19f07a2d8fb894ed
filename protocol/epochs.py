"""An epoch of a continuous deployment: an ordinary run, among the stations that are present.

Lost stations and their users are left out of its job, and what they may still send counts as
`rest`. Its machines number the others from 0, and know nothing of epochs.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cobeam_base.records import Data
from protocol import messages as m
from protocol.job import Job
from protocol.nodes import Origin
from protocol.runtime.effects import Connect, Effect, Exit, Machine, Progress, Send, Solve


class Subnetwork:
    def __init__(self, job: Job, epoch: m.Epoch):
        """Raises ProtocolError if `epoch` does not fit the job."""
        network = job.network
        present = ~np.isin(np.arange(job.stations), epoch.absent)
        if len(epoch.disturbed) != len(epoch.rest) or min(epoch.rest, default=0.0) < 0:
            raise m.ProtocolError("the epoch's rest does not fit its users")
        if not present.any() or not all(0 <= user < network.users for user in epoch.disturbed):
            raise m.ProtocolError("the epoch does not fit the job")
        self.stations: list[int] = np.flatnonzero(present).tolist()
        self.users = np.flatnonzero(present[network.serving])
        """The deployment's number for each of the epoch's users, as `stations` is for those."""
        self._numbers = {station: number for number, station in enumerate(self.stations)}
        self.rest = np.zeros(network.users) + (job.rest or 0.0)
        """For each user of the deployment, W."""
        self.rest[epoch.disturbed] += epoch.rest
        settings = replace(
            job.settings, warm_start=epoch.warm, on_loss="stop", join_deadline=job.silence_s
        )
        self.job = replace(job, settings=settings, **(self._reduce(job) if epoch.absent else {}))

    def _reduce(self, job: Job) -> dict[str, Any]:
        network, stations, users = job.network, self.stations, self.users
        kept = np.isin(network.link_station, stations) & np.isin(network.link_user, users)
        weights = np.array(job.weights)[users]
        arrays = {
            "antennas": np.array(job.antennas)[stations],
            "weights": weights / (weights.sum() or 1.0),
            "outage": np.array(job.outage)[users],
            "noise": np.array(job.noise)[users],
            "rest": self.rest[users],
            "serving": np.searchsorted(stations, network.serving[users]),
        }
        if job.link_user is not None:
            arrays["link_station"] = np.searchsorted(stations, network.link_station[kept])
            arrays["link_user"] = np.searchsorted(users, network.link_user[kept])
        fields: dict[str, Any] = {name: tuple(array.tolist()) for name, array in arrays.items()}
        return fields | {"links": self._backhaul(job), "station_numbers": tuple(stations)}

    def _backhaul(self, job: Job) -> tuple[dict[str, Any], ...]:
        links = []
        for link in job.links:
            ends = [self.inner(end) if isinstance(end, int) else end for end in link["between"]]
            if None not in ends:
                links.append({**link, "between": ends})
        return tuple(links)

    def inner(self, node: int) -> int | None:
        """The epoch's number for a node of the deployment. None if that is absent."""
        return node if node < 0 else self._numbers.get(node)

    def outer(self, node: int) -> int:
        return node if node < 0 else self.stations[node]


class Attempt:
    """One node's machine in one try at an epoch. Its frames travel inside `Within` messages.

    It saves nothing. If a role dies, the coordinator begins another attempt.
    """

    def __init__(self, number: int, subnetwork: Subnetwork, machine: Machine):
        self.number, self.subnetwork, self._machine = number, subnetwork, machine
        self._has_exited = False

    def start(self, now: float) -> list[Effect]:
        return self._outward(self._machine.start(now))

    def receive(self, now: float, origin: Origin, message: m.Within) -> list[Effect]:
        node = self.subnetwork.inner(origin.node)
        if message.attempt != self.number or node is None or self._has_exited:
            return []
        sender = Origin(node, origin.process)
        return self._outward(self._machine.receive(now, sender, message.frame))

    def tick(self, now: float) -> list[Effect]:
        return [] if self._has_exited else self._outward(self._machine.tick(now))

    def solved(self, now: float, tag: tuple[int, ...], answer: object, took: float) -> list[Effect]:
        if tag[0] != self.number or self._has_exited:
            return []
        return self._outward(self._machine.solved(now, tag[1:], answer, took))

    def _renumber_note(self, note: Data) -> Data:
        """A line of the message log, with its attempt and the deployment's numbers for stations."""
        ends = {end: note[end] for end in ("sender", "receiver") if isinstance(note[end], int)}
        stations = {end: self.subnetwork.outer(node) for end, node in ends.items()}
        return {"attempt": self.number, **note, **stations}

    def _outward(self, effects: list[Effect]) -> list[Effect]:
        outer, passed = self.subnetwork.outer, list[Effect]()
        for effect in effects:
            match effect:
                case Send():
                    frame = m.encode(m.Within(self.number, effect.frame))
                    note = effect.note and self._renumber_note(effect.note)
                    passed.append(replace(effect, to=outer(effect.to), frame=frame, note=note))
                case Solve():
                    passed.append(replace(effect, tag=(self.number, *effect.tag)))
                case Connect():
                    passed.append(Connect({outer(k): to for k, to in effect.addresses.items()}))
                case Progress():
                    passed.append(effect)
                case Exit():
                    self._has_exited = True
        return passed
