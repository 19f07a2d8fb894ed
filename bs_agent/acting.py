"""Calling a method, and checking what it gives back. Nothing that it returns is trusted."""

import math
import traceback
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bs_agent.cell import Cell
from cobeam_base.errors import InputError
from cobeam_maths.factors import as_factor
from cobeam_maths.interface import Move, Phase, Turn
from cobeam_maths.outage import rayleigh
from cobeam_maths.slots import POWER_SLACK
from protocol import reals
from protocol.job import Job
from protocol.runtime import storage
from protocol.settings import class_name


@dataclass(slots=True)
class Answer:
    beam: np.ndarray | None
    logs: np.ndarray
    """The log gains of the beam after the move."""
    values: dict[int, np.ndarray]
    state: bytes
    certified: bool | None


@dataclass(frozen=True)
class Fault:
    reason: str
    bad_input: bool = False


class _BadMove(Exception):
    pass


@dataclass(slots=True)
class Rules:
    """What a move may do at this station."""

    cell: Cell
    factors: bool
    """The schedule can turn a factor into a vector later."""


def perform(phase: Phase, turn: Turn, rules: Rules) -> Answer | Fault:
    """Run one phase's act."""

    def act() -> Answer:
        return _checked(phase.act(turn) if phase.act else Move(), turn, rules, phase)

    return attempt(act, rules.cell.job, turn)


def attempt(act: Callable[[], Any], job: Job, turn: Turn) -> Any:
    """What `act` gives, or the Fault that says where and why it failed."""
    try:
        return act()
    except InputError as error:
        return Fault(f"{job.describe(turn.station)}: {error}", bad_input=True)
    except _BadMove as error:
        why = str(error)
    except (Exception, SystemExit) as error:  # a user's code may raise anything
        why = explain(error)
    method = class_name(job.settings.algorithm)
    return Fault(f"{method} failed at {job.describe(turn.station)} in round {turn.round}: {why}")


def explain(error: BaseException) -> str:
    """An exception on one line, with the last place outside the libraries that it passed."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    ours = str(Path(__file__).parent)
    own = [
        f
        for f in frames
        if "-packages" not in f.filename and not f.filename.startswith((ours, "<frozen"))
    ]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def _checked(move: Any, turn: Turn, rules: Rules, phase: Phase) -> Answer:
    if not isinstance(move, Move):
        raise _BadMove(f"it returned a {type(move).__name__}. Return a cobeam.Move.")
    beam = None if move.beam is None else _beam(move.beam, turn, rules)
    if beam is None and turn.beam.ndim == 2 and not rules.factors:
        raise _BadMove("its beam is still a factor. Have extract return a Move with a vector.")
    logs = np.empty(0)
    if beam is not None or phase.gains:
        current = turn.beam if beam is None else beam
        gains = rayleigh.gains_with_margins(turn.row, as_factor(current), rules.cell.margins)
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
    return Answer(beam, logs, _values(move.send, turn, to, rules.cell.job), stored, certified)


def _beam(given: Any, turn: Turn, rules: Rules) -> np.ndarray:
    if turn.station < 0:
        raise _BadMove("the control centre has no beam.")
    beam, antennas = np.array(given, complex), turn.row.shape[-1]
    if beam.shape == (antennas, 1):
        beam = beam[:, 0]
    is_factor = rules.factors and beam.ndim == 2 and len(beam) == antennas and beam.size > 0
    if beam.shape != (antennas,) and not is_factor:
        raise _BadMove(f"its beam has shape {beam.shape}. Return one of shape ({antennas},).")
    power = float(np.vdot(beam, beam).real)
    if not math.isfinite(power):
        raise _BadMove("its beam is not finite. Look for a division by zero.")
    if power > 1 + POWER_SLACK:
        raise _BadMove(
            f"its beam uses {power:.6g} times the power limit. Scale it to a norm of at most 1."
        )
    if not rules.cell.served:
        return np.zeros(antennas, complex)
    return beam / np.sqrt(power) if power > 1 + 1e-12 else beam


def _values(send: Any, turn: Turn, to: Collection[int], job: Job) -> dict[int, np.ndarray]:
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
