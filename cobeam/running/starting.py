"""From the beams that a user gives as a start to what each station's row carries."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cobeam.checking import given, scoring
from cobeam_maths.baselines import FAINT, SILENT
from cobeam_maths.methods.registry import Entry
from cobeam_maths.slots import NOBODY, Slot, equal_slots
from scenarios.rows import StationRow
from scenarios.scenario import Scenario


def started_rows(
    scenario: Scenario, start: Any, method: Entry, warnings: list[str]
) -> list[StationRow]:
    """Every station's row, with the start's beams in a form that the method can begin from."""
    mrt = scoring.mrt_beams(scenario)
    slots = [_filled(slot, mrt) for slot in given.slots(scenario, start, warnings, whole=False)]
    if method.schedules_users:  # it has TDMA's slots in any case
        slots = [slot for slot in slots if not slot.in_turn] or slots
    else:
        slots = [_audible(scenario, slot, mrt) for slot in _equal(scenario, slots)]
    rows = [scenario.row(k) for k in range(scenario.stations)]
    beams = np.stack([slot.beams for slot in slots], axis=1)
    if len(slots) == 1 and scenario.network.most_users == 1:
        return [replace(row, start=beams[k, 0, : row.Q.shape[-1]]) for k, row in enumerate(rows)]
    users = np.stack([slot.users for slot in slots], axis=1)
    shares = np.array([slot.share for slot in slots])
    return [
        replace(
            row,
            start=beams[k, :, : row.Q.shape[-1]],
            start_users=users[k],
            start_shares=shares / shares.sum(),
        )
        for k, row in enumerate(rows)
    ]


def _filled(slot: Slot, mrt: np.ndarray) -> Slot:
    """A station that left no beam.json begins from MRT."""
    usual = np.where((slot.users != NOBODY)[:, None], mrt[slot.users], 0)
    return slot._replace(beams=np.where(np.isnan(slot.beams).any(1)[:, None], usual, slot.beams))


def _equal(scenario: Scenario, slots: Sequence[Slot]) -> list[Slot]:
    """Equal slots. From any other schedule, each user gets the beam that sent it most energy."""
    beams = np.zeros((scenario.users, slots[0].beams.shape[1]), complex)
    most = np.zeros(scenario.users)
    for slot in slots:
        energy = slot.air_time * slot.power
        better = (slot.users != NOBODY) & (energy > most[slot.users])
        beams[slot.users[better]], most[slot.users[better]] = slot.beams[better], energy[better]
    equal = equal_slots(scenario.network, beams)
    if np.array_equal([slot.users for slot in slots], [slot.users for slot in equal]):
        return [new._replace(beams=old.beams) for new, old in zip(equal, slots, strict=True)]
    return equal


def _audible(scenario: Scenario, slot: Slot, mrt: np.ndarray) -> Slot:
    gains = scoring.own_gains(scenario, slot)
    silent = (slot.users != NOBODY) & (gains <= SILENT * scenario.noise[slot.users])
    return slot._replace(beams=np.where(silent[:, None], FAINT * mrt[slot.users], slot.beams))
