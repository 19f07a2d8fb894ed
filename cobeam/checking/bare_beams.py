"""What a bare array of beams means on a scenario."""

from typing import Any

import numpy as np

from cobeam_base.errors import InputError
from cobeam_maths.slots import Slot, equal_slots
from scenarios.scenario import Scenario


def array_shape(scenario: Scenario) -> tuple[int, int]:
    """A bare array has a row for each station, or for each user where a station has several."""
    rows = scenario.stations if scenario.network.most_users == 1 else scenario.users
    return rows, scenario.link_Q.shape[-1]


def of_array(scenario: Scenario, given: Any, in_turn: bool = False) -> list[Slot]:
    """Bare beams, sent in equal slots."""
    try:
        beams = np.array(given, complex)
    except (TypeError, ValueError):
        raise InputError("beams must be an array of numbers, a result or a file's name.") from None
    one_each = scenario.network.most_users == 1
    if beams.shape != array_shape(scenario):
        raise InputError(
            f"the beams have shape {beams.shape}, but this scenario needs "
            f"{array_shape(scenario)}: a row for each {'station' if one_each else 'user'}."
        )
    if one_each:
        users = scenario.network.users_in_slot(0)
        return [Slot(1.0, users, beams, np.zeros(len(beams)), in_turn)]
    return equal_slots(scenario.network, beams, in_turn)
