"""Beams and slots as JSON data, and back. Reading raises KeyError, TypeError or ValueError."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cobeam_maths.slots import NOBODY, Slot

SHARE_SLACK = 1e-4
"""Shares that were saved with five digits sum to 1 within this."""


def where_reached(values: np.ndarray, beams: np.ndarray) -> list[Any]:
    """An entry for each station, or None where its beam is out of reach."""
    unknown = np.isnan(beams).any(axis=1).tolist()
    return [None if gone else one for one, gone in zip(values.tolist(), unknown, strict=True)]


def beams_data(beams: np.ndarray) -> dict[str, list[Any]]:
    return {"re": where_reached(beams.real, beams), "im": where_reached(beams.imag, beams)}


def slot_data(slot: Slot) -> dict[str, Any]:
    return {
        "share": float(slot.share),
        "users": slot.users.tolist(),
        "rates": slot.rates.tolist(),
        "beams": beams_data(slot.beams),
        "in_turn": bool(slot.in_turn),
    }


def finite(values: Any, name: str) -> np.ndarray:
    array = np.array(values, float)
    if array.ndim != 1 or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold only finite numbers")
    return array


def read_beams(data: Any) -> np.ndarray:
    real, imag = data["re"], data["im"]
    width = max((len(row) for row in real if row is not None), default=1)
    beams = np.full((len(real), width), np.nan, complex)
    for k, (re, im) in enumerate(zip(real, imag, strict=True)):
        if re is not None:
            if not len(re) == len(im) == width:
                raise ValueError(f"beam {k} does not have {width} entries")
            beams[k] = finite(re, f"beam {k}") + 1j * finite(im, f"beam {k}")
    return beams


def read_slot(data: Any) -> Slot:
    users, rates = finite(data["users"], "a slot's users"), finite(data["rates"], "a slot's rates")
    in_turn = bool(data.get("in_turn", False))
    return Slot(float(data["share"]), users, read_beams(data["beams"]), rates, in_turn)


def checked(slots: Sequence[Slot], serving: np.ndarray, shape: tuple[int, ...]) -> list[Slot]:
    """The slots, if they fill the time and each station serves only its own users.

    shape: (K, Nt), of each slot's beams.
    """
    shares = np.array([slot.share for slot in slots], float)
    if not (shares >= 0).all() or not abs(shares.sum() - 1) <= SHARE_SLACK:
        raise ValueError(
            f"the slots' shares must sum to 1, with none below 0, not {shares.sum():g}"
        )
    for number, slot in enumerate(slots):
        if slot.beams.shape != shape or not slot.users.shape == slot.rates.shape == shape[:1]:
            raise ValueError(
                f"slot {number} needs a user, a rate and a beam of {shape[1]} antennas for each "
                f"of {shape[0]} stations"
            )
        serves = slot.users != NOBODY
        users = slot.users[serves]
        if not np.isin(users, np.arange(len(serving))).all() or not np.array_equal(
            serving[users.astype(int)], np.flatnonzero(serves)
        ):
            raise ValueError(f"in slot {number}, a station serves a user who is not its own")
        if (slot.rates < 0).any() or np.nan_to_num(slot.beams[~serves]).any():
            raise ValueError(f"slot {number} has a rate below 0, or a beam that is for no user")
    return [slot._replace(users=slot.users.astype(int)) for slot in slots]
