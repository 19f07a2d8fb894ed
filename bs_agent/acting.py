"""Calling a method: the Turn that it is given, and the checks on the Move that it gives back.

Nothing that a method returns is trusted.
"""

import math
import traceback
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from cobeam_base.errors import InputError
from cobeam_maths import baselines
from cobeam_maths.antennas import within_limit
from cobeam_maths.factors import as_factor
from cobeam_maths.interface import Move, Phase, Turn
from cobeam_maths.methods.registry import Entry
from cobeam_maths.network import NOBODY
from cobeam_maths.outage import rayleigh
from cobeam_maths.slots import POWER_SLACK, Transmission
from protocol import reals
from protocol.job import Job
from protocol.runtime import storage
from protocol.settings import class_name
from scenarios.rows import StationRow

T = TypeVar("T")


class Cell:
    """One node's links in one of `Job.problems`, in scaled units. The control centre has none."""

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
            self.row = read_only(_pick_links(row.scaled(), entries))
            if job.rician:
                mean = row.scaled_mean()
                rays = np.zeros(row.Q.shape[:2]) if mean is None else mean
                self.mean = read_only(_pick_links(rays, entries))
            self.given = _given_start(job, row)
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
        return Turn(
            station=self.me,
            stations=self.job.stations,
            row=self.row,
            state=state,
            weights=problem.weights,
            max_min=math.isinf(settings.beta),
            outage=problem.outage,
            seed=settings.seed,
            network=problem.network,
            mean=self.mean,
            rest_share=problem.rest_share,
            given=self.given,
            antenna_limits=self.job.antenna_limits,
            **known,
        )


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _pick_links(by_link: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The given entries, with zeros for −1."""
    if np.array_equal(entries, np.arange(len(by_link))):
        return by_link.astype(complex, copy=False)
    picked = np.zeros((len(entries), *by_link.shape[1:]), complex)
    picked[entries >= 0] = by_link[entries[entries >= 0]]
    return picked


def _places(stations: np.ndarray) -> dict[int, int]:
    return {station: place for place, station in enumerate(stations.tolist())}


def needs_reviving(job: Job) -> bool:
    """Whether a user that one epoch switches off could stay off after its channel has recovered.

    Below β = 1, that is often a local optimum. A hub tries every user afresh by itself.
    """
    return job.settings.beta < 1 and not job.method.schedules_users


def revived(row: StationRow, sent: Sequence[Transmission]) -> list[Transmission]:
    """The last epoch's transmissions, with MRT in place of each beam that was switched off."""
    again = []
    for one in sent:
        power = np.linalg.norm(one.beam) ** 2
        if one.user != NOBODY and power < baselines.SWITCHED_OFF * row.power:
            one = one._replace(beam=_mrt_to(one.user, row))
        again.append(one)
    return again


def _mrt_to(user: int, row: StationRow) -> np.ndarray:
    """At full power, in sqrt(W)."""
    return baselines.mrt(row.Q, int(row.users.searchsorted(user))) * np.sqrt(row.power)


def with_warm_start(row: StationRow, sent: Sequence[Transmission], method: Entry) -> StationRow:
    """The row, with what its station is to begin from: a user's start, or the last epoch."""
    beams = np.array([part.beam for part in sent])
    # A silent beam has no slope to climb, so it becomes a faint MRT. A hub can revive its own.
    for slot, part in enumerate([] if method.schedules_users else sent):
        if part.user == NOBODY:
            continue
        link = int(row.users.searchsorted(part.user))
        if (part.beam.conj() @ row.Q[link] @ part.beam).real <= baselines.SILENT * row.noise[link]:
            beams[slot] = baselines.FAINT * _mrt_to(part.user, row)
    users, shares = np.array([part.user for part in sent]), np.array([part.share for part in sent])
    return replace(row, start=beams, start_users=users, start_shares=shares / shares.sum())


def _given_start(job: Job, row: StationRow) -> list[Transmission]:
    if row.start is None:
        return []
    beams = np.atleast_2d(row.start) / np.sqrt(row.power)
    if row.start_users is None or row.start_shares is None:
        first_user = next(iter(job.network.users_of(row.station).tolist()), -1)
        return [Transmission(1.0, first_user, beams[0], 0.0)]
    slots = zip(row.start_shares.tolist(), row.start_users.tolist(), beams, strict=True)
    return [Transmission(share, user, beam, 0.0) for share, user, beam in slots]


class Answer(Struct, frozen=True):
    beam: np.ndarray | None
    logs: np.ndarray
    """The log gains of the beam after the move."""
    values: dict[int, np.ndarray]
    state: bytes
    certified: bool | None
    steps: int


class Fault(Struct, frozen=True):
    reason: str
    bad_input: bool = False


class _BadMove(Exception):
    pass


def perform(phase: Phase, turn: Turn, cell: Cell, factors: bool) -> Answer | Fault:
    """Run one phase's act. With `factors`, the schedule can turn a factor into a vector later."""

    def act() -> Answer:
        return _check_move(phase.act(turn) if phase.act else Move(), turn, cell, factors, phase)

    return attempt(act, cell.job, turn.station, turn.round)


def attempt(act: Callable[[], T], job: Job, station: int, round_: int) -> T | Fault:
    """What `act` gives, or the Fault that says where and why it failed."""
    try:
        return act()
    except InputError as error:
        return Fault(f"{job.describe(station)}: {error}", bad_input=True)
    except _BadMove as error:
        why = str(error)
    except (Exception, SystemExit) as error:  # a user's code may raise anything
        why = explain(error)
    method = class_name(job.settings.algorithm)
    return Fault(f"{method} failed at {job.describe(station)} in round {round_}: {why}")


def explain(error: BaseException) -> str:
    """An exception on one line, with the last place outside the libraries that it passed."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    ours = str(Path(__file__).parent), "<frozen"
    own = [f for f in frames if "-packages" not in f.filename and not f.filename.startswith(ours)]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def _check_move(move: object, turn: Turn, cell: Cell, factors: bool, phase: Phase) -> Answer:
    if not isinstance(move, Move):
        raise _BadMove(f"it returned a {type(move).__name__}. Return a cobeam.Move.")
    beam = None if move.beam is None else _beam(move.beam, turn, cell, factors)
    if beam is None and turn.beam.ndim == 2 and not factors:
        raise _BadMove("its beam is still a factor. Have extract return a Move with a vector.")
    logs = np.empty(0)
    if beam is not None or phase.gains:
        current = turn.beam if beam is None else beam
        gains = rayleigh.gains_with_margins(turn.row, as_factor(current), cell.margins)
        logs = reals.to_logs(gains)
    state = turn.state if move.state is None else move.state
    try:
        if not isinstance(state, dict):
            raise TypeError(f"it is a {type(state).__name__}")
        stored = storage.dumps(state) if state else b""
    except (TypeError, ValueError, OverflowError) as error:
        raise _BadMove(
            f"its state must be a dict of numbers, text, arrays, lists and dicts, but {error}."
        ) from None
    certified = None if move.certified is None else bool(move.certified)
    to = range(turn.stations) if isinstance(phase.to, str) else phase.to
    values = _values(move.send, turn, to, cell.job)
    return Answer(beam, logs, values, stored, certified, max(int(move.steps), 0))


def _beam(given: ArrayLike, turn: Turn, cell: Cell, factors: bool) -> np.ndarray:
    if turn.station < 0:
        raise _BadMove("the control centre has no beam.")
    beam, antennas = np.array(given, complex), turn.row.shape[-1]
    if beam.shape == (antennas, 1):
        beam = beam[:, 0]
    is_factor = factors and beam.ndim == 2 and len(beam) == antennas and beam.size > 0
    if beam.shape != (antennas,) and not is_factor:
        raise _BadMove(f"its beam has shape {beam.shape}. Return one of shape ({antennas},).")
    power = float(np.vdot(beam, beam).real)
    if not math.isfinite(power):
        raise _BadMove("its beam is not finite. Look for a division by zero.")
    if power > 1 + POWER_SLACK:
        raise _BadMove(
            f"its beam uses {power:.6g} times the power limit. Scale it to a norm of at most 1."
        )
    if not cell.served:
        return np.zeros(antennas, complex)
    if power > 1 + 1e-12:
        beam /= np.sqrt(power)
    # A run can fall back on its opening, so that must be fit to send. The rounds are left free.
    return within_limit(beam, turn.antenna_limit) if turn.round == 0 and beam.ndim == 1 else beam


def _values(send: object, turn: Turn, to: Collection[int], job: Job) -> dict[int, np.ndarray]:
    if not isinstance(send, Mapping):
        raise _BadMove("its send is not a dict. Give the values by receiver: {station: values}.")
    checked = {}
    for receiver, given in send.items():
        if receiver not in to or receiver == turn.station:
            raise _BadMove(
                f"it sends to {receiver!r}, which this phase does not address. Send only to "
                'the stations in turn.to, and give the phase to="all" or a list.'
            )
        if np.iscomplexobj(given):
            raise _BadMove("it sends complex values. Send reals, such as np.r_[z.real, z.imag].")
        values = np.array(given, float).ravel()
        if not np.isfinite(values).all():
            raise _BadMove(f"its values for {job.describe(int(receiver))} are not finite.")
        if values.size:
            checked[int(receiver)] = values
    return checked
