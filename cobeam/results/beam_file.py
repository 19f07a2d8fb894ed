"""A station's beam.json: what it is to send, at which rates, and how the run ended."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from cobeam_base import records
from cobeam_base.caveats import UNSETTLED, Basis
from cobeam_base.files import write_atomic
from cobeam_maths.slots import NOBODY, Slot, Transmission
from protocol.job import Job
from protocol.settings import entry_or_blank


def now_utc() -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())


class StoredSlot(msgspec.Struct):
    """A `Transmission`, with its fields named in the file, and whether its rate is a promise."""

    share: Annotated[float, msgspec.Meta(ge=0, le=1)]
    user: Annotated[int, msgspec.Meta(ge=NOBODY)]
    beam: records.Complexes
    rate: Annotated[float, msgspec.Meta(ge=0)]
    in_turn: bool
    promised: bool
    """False if the user hears an absent station. Its rate is then only an estimate."""


class BeamFile(msgspec.Struct, kw_only=True, omit_defaults=True):
    station: Annotated[int, msgspec.Meta(ge=0)]
    algorithm: str = ""
    saved: str = ""
    stop: str | None = None
    basis: Basis | None = None
    valid_until: float | None
    """In seconds since 1970. A continuous station renews it while it is in touch."""
    absent: list[int] | None = None
    run: int | None = None
    """The tag of a single run. A continuous station writes the next three instead."""
    job: str | None = None
    epoch: int | None = None
    row: str | None = None
    slots: Annotated[list[StoredSlot], msgspec.Meta(min_length=1)]

    @property
    def transmissions(self) -> list[Transmission]:
        return [Transmission(*msgspec.structs.astuple(slot)[:-1]) for slot in self.slots]


def _from_format_1(data: records.Data) -> records.Data:
    """It has one beam, for the station's one user, and promises no rate."""
    in_turn = entry_or_blank(records.part({"algorithm": ""} | data, "algorithm", str)).in_turn
    slot = {"share": 1.0, "user": data["station"], "beam": data["beam"], "rate": 0.0}
    return data | {"slots": [slot | {"in_turn": in_turn}]}


def _from_format_2(data: records.Data) -> records.Data:
    """It does not say who hears an absent station, nor how long its promises hold."""
    slots = [slot | {"promised": not data.get("absent")} for slot in data["slots"]]
    return data | {"slots": slots, "valid_until": None}


BEAM = records.Kind(
    "beam", BeamFile, "beam_format", "Copy it again.", (_from_format_1, _from_format_2)
)


def is_one_set_of_beams(
    slots: Sequence[Slot | Transmission], algorithm: str, slots_option: object, serving: np.ndarray
) -> bool:
    """Whether the method and its settings always give one slot, which is not taken in turn."""
    may_share_time = entry_or_blank(algorithm).schedules_users and slots_option != 1
    one_slot = len(slots) == 1 and not slots[0].in_turn
    return one_slot and not may_share_time and np.bincount(serving).max().item() == 1


def save_beam_file(
    path: Path,
    job: Job,
    station: int,
    sent: Sequence[Transmission],
    stop: str,
    origin: records.Data,
    valid_until: float | None = None,
) -> None:
    """`origin` holds the fields that name the run or epoch, so that nobody takes two for one."""
    absent, algorithm = origin.get("absent") or [], job.settings.algorithm
    exposed = set(job.users_hearing(absent))
    if absent and "epoch" not in origin:
        # A rate leaves out the `rest` where its station sends alone, but an absent station keeps
        # to no slots. Only an epoch allows for that.
        exposed.update(np.flatnonzero(job.rest or 0.0).tolist())
    if exposed.intersection(job.network.users_of(station).tolist()):
        exposed.add(NOBODY)
    stored = BeamFile(
        station=station,
        algorithm=algorithm,
        saved=now_utc(),
        stop=stop,
        valid_until=valid_until,
        slots=[StoredSlot(*one, one.user not in exposed) for one in sent],
        **origin,
    )
    data = records.to_data(BEAM, stored)
    if is_one_set_of_beams(sent, algorithm, job.settings.slots, job.network.serving):
        (only,) = data["slots"]
        data |= {"beam": only["beam"], "rate": only["rate"]}
    if stored.basis == "unsettled":
        data["warnings"] = [UNSETTLED.text]
    write_atomic(path, records.encode(data))
