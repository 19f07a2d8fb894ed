"""Which process holds each station, and what happens when another one claims it."""

import math
from dataclasses import dataclass
from enum import StrEnum

from cobeam_base.caveats import BASES, Basis
from protocol import excerpts
from protocol.job import Job
from protocol.messages import Join
from protocol.nodes import CENTRE, Origin, describe

MAX_ADDRESS_LENGTH = 300
_MISSED_PROBES = 2.5
_GUARDS = (None, "none", "damp", "thin")


class Presence(StrEnum):
    PRESENT = "present"
    AWAITED = "not joined"
    LATE = "late"
    """It has missed two probes, but its deadline has not passed."""
    LEFT_OUT = "left out"
    """Continuous: it answers, but has spoilt an epoch."""
    LOST = "lost"


class Refused(Exception):
    """Why a process has no place in the run."""


@dataclass(frozen=True)
class Member:
    process: int
    join: Join


class Roster:
    def __init__(self, job: Job, code: bytes, members: dict[int, Member]):
        self._job, self._code = job, code
        self.members = members
        self.heard_at: dict[int, float] = {}
        self._claims: dict[int, tuple[int, float]] = {}

    @property
    def guard(self) -> str | None:
        """That of the method's schedule, on which all members agree. None if it has no rounds."""
        return next(iter(self.members.values())).join.guard

    @property
    def served(self) -> list[bool]:
        """Which users have a direct link."""
        served = [False] * self._job.network.users
        for station in range(self._job.stations):
            users = self._job.network.users_of(station).tolist()
            for user, flag in zip(users, self.members[station].join.served, strict=True):
                served[user] = flag
        return served

    @property
    def basis(self) -> Basis | None:
        """The weakest among the rows of those that have joined."""
        bases = (member.join.basis for member in self.members.values())
        return max(bases, key=list(BASES).index, default=None)

    def address(self, node: int) -> str:
        return self.members[node].join.address

    def silent_s(self, now: float) -> dict[int, float]:
        return {node: max(now - heard_at, 0.0) for node, heard_at in self.heard_at.items()}

    def presence(self, silent_s: float) -> Presence:
        return Presence.LATE if silent_s > _MISSED_PROBES * self._job.retry_s else Presence.PRESENT

    def holds(self, origin: Origin) -> bool:
        return origin.node in self.members and self.members[origin.node].process == origin.process

    def admit(self, now: float, origin: Origin, join: Join, run: int, block: int) -> bool:
        """Seat a new process, raise Refused, or return False while its claim is undecided.

        `block` is the current block, or −1 before the run has begun.
        """
        self._check(origin.node, join)
        node, holder = origin.node, self.members.get(origin.node)
        if holder and not self._has_gone(now, origin):
            return False
        if holder and block > 0 and join.run != run:
            raise Refused(
                f"{describe(node)} has no saved state of the run under way. Restart it in the "
                "folder that it ran in, or start every role afresh."
            )
        if holder and block >= 0 and join.address != self.address(node):
            raise Refused(f"{describe(node)} must come back at {self.address(node)}, as before.")
        self.members[node] = Member(origin.process, join)
        self.heard_at[node] = now
        return True

    def _check(self, node: int, join: Join) -> None:
        stations = self._job.stations
        if not (0 <= node < stations or (node == CENTRE and self._job.method.has_centre)):
            raise Refused(f"this run has stations 0 to {stations - 1}, and no {describe(node)}.")
        if not join.code.startswith(self._code):
            theirs = join.code[: len(self._code)].hex()
            raise Refused(
                f"{describe(node)} runs cobeam with code {theirs}, and the coordinator with code "
                f"{self._code.hex()}, as cobeam --version shows. Install the same on every host."
            )
        first = next(iter(self.members.items()), None)
        is_same_job = self._is_this_job(node, join.job)
        if first and is_same_job and join.code != first[1].join.code:
            raise Refused(
                f"{describe(node)} has another copy of the method than {describe(first[0])}. "
                "Give every host the same files, and the same modules that they import."
            )
        other_method = join.guard not in _GUARDS or (first and join.guard != self.guard)
        users = len(self._job.network.users_of(node)) if node >= 0 else 0
        if not is_same_job or other_method or len(join.served) != users:
            raise Refused(
                f"{describe(node)} has another scenario or other settings than the coordinator. "
                "Give every host its folder from the same cobeam deploy."
            )
        if not join.address.isprintable() or len(join.address) > MAX_ADDRESS_LENGTH:
            raise Refused(f"{describe(node)} advertises an address that cannot be used.")

    def _is_this_job(self, node: int, digest: bytes) -> bool:
        job = self._job
        if digest == job.digest or not excerpts.has_excerpt(job, node):
            return digest == job.digest
        return digest == excerpts.digest_of(*excerpts.cut(job, node))

    def _has_gone(self, now: float, claimant: Origin) -> bool:
        """Tell a restart from a second claimant: a live holder answers every probe."""
        grace = 3 * self._job.retry_s
        heard = self.heard_at.get(claimant.node, -math.inf)
        if now - heard > grace:
            return True
        process, since = self._claims.get(claimant.node, (None, now))
        if process != claimant.process:
            self._claims[claimant.node] = claimant.process, now
        elif heard > since + grace:
            raise Refused(
                f"{describe(claimant.node)} is already running elsewhere. "
                "Stop one of the two, or check the station's number."
            )
        return False
