"""An epoch of a continuous deployment: an ordinary run, among the stations that are present.

Lost stations and their users are left out of its job, and what they may still send counts as
noise. Its machines number the others from 0, and know nothing of epochs.

A lost station takes no turns, so `rest` then counts even while one station sends alone. With direct
rays, both count 1 + ln(1/ε) times, as fading interference harms a steady signal more than noise
does. A station that has never published is taken to be silent.
"""

import math
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np
from msgspec import structs

from cobeam_base.records import Data
from cobeam_base.stop import Stop
from protocol import excerpts
from protocol import messages as m
from protocol.backhaul.ledger import Ledger, Totals, wire_bytes
from protocol.job import Job
from protocol.nodes import COORDINATOR, Origin
from protocol.runtime.effects import Connect, Effect, Exit, Machine, Progress, Send, Solve

ENVELOPE_BYTES = len(m.encode(m.Within(1000, b"")))
M = TypeVar("M", bound=Machine)


def users_told(job: Job, node: int) -> np.ndarray:
    """The users whose `rest` a node needs."""
    if excerpts.has_excerpt(job, node):
        return job.network.link_user[job.network.links_from(node)]
    return np.arange(job.network.users)


class Subnetwork:
    def __init__(self, job: Job, epoch: m.Epoch, me: int):
        """The epoch as the node `me` sees it. Raises ProtocolError if it does not fit the job."""
        try:
            if epoch.absent and excerpts.has_excerpt(job, me):
                unserved = dict(zip(epoch.absent, epoch.unserved, strict=True))
                job = excerpts.widen(*excerpts.cut(job, me), unserved)
            self.unlisted = np.zeros(job.network.users) + (job.rest or 0.0)
            """For each user of the deployment, W: the `rest` in its own station's row."""
            if epoch.unlisted:
                self.unlisted[users_told(job, me)] = epoch.unlisted
            self.added_noise = np.zeros(job.network.users)
            self.added_noise[epoch.disturbed] = epoch.rest
        except (ValueError, IndexError):
            raise m.ProtocolError("the epoch does not fit the job") from None
        network, present = job.network, ~np.isin(np.arange(job.stations), epoch.absent)
        if not present[network.serving].any() or min(epoch.rest + epoch.unlisted, default=0) < 0:
            raise m.ProtocolError("the epoch has no user, or a negative rest")
        self.epoch, self.rest = epoch, self.unlisted
        if epoch.absent:
            # They take no turns, so their unlisted links disturb even a station that sends alone.
            self.added_noise, self.rest = self.added_noise + self.unlisted, 0 * self.unlisted
        if job.rician:
            # Against a steady signal, fading is worse than noise of its mean. A Rayleigh link
            # exceeds ln(1/ε) times that with probability ε.
            self.added_noise *= 1 - np.log(job.outage)
        noise = np.array(job.noise) + self.added_noise
        self.stations: list[int] = np.flatnonzero(present).tolist()
        self.users = np.flatnonzero(present[network.serving])
        """The deployment's number for each of the epoch's users, as `stations` is for those."""
        self._numbers = {station: number for number, station in enumerate(self.stations)}
        settings = replace(
            job.settings, warm_start=epoch.warm, on_loss="stop", join_deadline=job.silence_s
        )
        backhaul, numbers = self._backhaul(job), None
        if epoch.absent:
            kept = present[network.link_station] & present[network.serving[network.link_user]]
            job, numbers = job.restricted(self.stations, self.users, kept), tuple(self.stations)
        self.job = replace(
            job,
            settings=settings,
            noise=tuple(noise[self.users].tolist()),
            rest=tuple(self.rest[self.users].tolist()),
            links=backhaul,
            station_numbers=numbers,
            known_as=b"epoch.",  # every node has shown its job on joining the deployment
        )
        self.agents = sorted(map(self.outer, self.job.agents))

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


class Meter:
    """All that one process of a continuous deployment sends, with the bytes of its IP packets."""

    def __init__(self, me: int):
        self._is_answered = me == COORDINATOR
        self._earlier_values = self._messages = self._bytes = 0
        self._ledger = Ledger()

    def follow(self, ledger: Ledger) -> None:
        """Count the values of a new attempt, which its machine enters in `ledger`."""
        self._earlier_values, self._ledger = self.totals.values, ledger

    def count(self, send: Send) -> Send:
        self._messages += 1
        self._bytes += wire_bytes(len(send.frame), self._is_answered)
        return send

    @property
    def totals(self) -> Totals:
        values = self._earlier_values + self._ledger.totals.values
        return Totals(values, self._messages, self._bytes)


def upkeep_bytes(job: Job, node: int) -> tuple[int, int]:
    """The IP bytes between an agent and its coordinator that no single run has.

    Returns those of an epoch, but for the envelopes, and those of one sign of life.
    """
    links, name, count = job.network.links_from(node), bytes(16), 1000  # only sizes matter
    gains = [1.0] * (links.stop - links.start)
    status = m.Status(count, name, count, count, False, name, gains, 1.0, 1.0, 0, (count,) * 3)
    publish = wire_bytes(len(m.encode(m.Publish(count, count, Stop.CONVERGED, 1.0))), True)
    sign_of_life = wire_bytes(len(m.encode(status))) + publish
    unlisted = [1.0] * len(users_told(job, node)) if job.rest else []
    opening = wire_bytes(len(m.encode(m.Epoch(count, True, [], [], [], [], unlisted))), True)
    # A Status tells of the new row, of the answer and of its publication. Each is answered.
    return opening + publish + 3 * sign_of_life, sign_of_life


class Attempt(Generic[M]):
    """One node's machine in one try at an epoch. Its frames travel inside `Within` messages.

    It saves nothing. If a role dies, the coordinator begins another attempt.
    """

    def __init__(self, subnetwork: Subnetwork, machine: M, meter: Meter):
        self.number, self.subnetwork, self.machine = subnetwork.epoch.attempt, subnetwork, machine
        self.began_at, self._meter, self._has_exited = math.nan, meter, False

    def start(self, now: float) -> list[Effect]:
        self.began_at = now
        return self._outward(self.machine.start(now))

    def receive(self, now: float, origin: Origin, message: m.Within) -> list[Effect]:
        node = self.subnetwork.inner(origin.node)
        if message.attempt != self.number or node is None or self._has_exited:
            return []
        sender = Origin(node, origin.process)
        return self._outward(self.machine.receive(now, sender, message.frame))

    def tick(self, now: float) -> list[Effect]:
        return [] if self._has_exited else self._outward(self.machine.tick(now))

    def solved(self, now: float, tag: tuple[int, ...], answer: object, took: float) -> list[Effect]:
        if tag[0] != self.number or self._has_exited:
            return []
        return self._outward(self.machine.solved(now, tag[1:], answer, took))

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
                    send = structs.replace(effect, to=outer(effect.to), frame=frame, note=note)
                    passed.append(self._meter.count(send))
                case Solve():
                    passed.append(Solve((self.number, *effect.tag), effect.work))
                case Connect():
                    passed.append(Connect({outer(k): to for k, to in effect.addresses.items()}))
                case Progress():
                    passed.append(effect)
                case Exit():
                    self._has_exited = True
        return passed
