"""From the beams that a user gives as a start to what each station's row carries."""

from collections.abc import Sequence

import numpy as np

from bs_agent.acting import with_warm_start
from cobeam.checking import given, scoring
from cobeam_base.caveats import Caveat
from cobeam_maths.methods.registry import Entry
from cobeam_maths.slots import NOBODY, Slot, equal_slots, transmissions
from scenarios.rows import StationRow
from scenarios.scenario import Scenario


def rows_with_start(
    scenario: Scenario, start: object, method: Entry, caveats: list[Caveat]
) -> list[StationRow]:
    """Every station's row, with the start's beams in a form that the method can begin from."""
    mrt = scoring.mrt_beams(scenario)
    slots = [
        _fill_with_mrt(slot, mrt) for slot in given.slots(scenario, start, caveats, whole=False)
    ]
    if method.schedules_users:  # it has TDMA's slots in any case
        slots = [slot for slot in slots if not slot.in_turn] or slots
    if not method.schedules_users or len(slots) == scenario.network.most_users == 1:
        slots = _on_equal_slots(scenario, slots)
    return [
        with_warm_start(scenario.row(k), transmissions(slots, k, antennas), method)
        for k, antennas in enumerate(scenario.antennas)
    ]


def _fill_with_mrt(slot: Slot, mrt: np.ndarray) -> Slot:
    """A station that left no beam.json begins from MRT."""
    usual = np.where((slot.users != NOBODY)[:, None], mrt[slot.users], 0)
    return slot._replace(beams=np.where(np.isnan(slot.beams).any(1)[:, None], usual, slot.beams))


def _on_equal_slots(scenario: Scenario, slots: Sequence[Slot]) -> list[Slot]:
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
