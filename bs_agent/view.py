"""What a station knows of the network, and how messages change that and are made from it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from beamforming.outage.rayleigh import GAIN_FLOOR
from protocol import reals
from protocol.codec import ProtocolError
from protocol.messages import Data, Packed, Standing
from protocol.schedule import Step

_LOG_FLOOR = float(np.log(GAIN_FLOOR))  # below this, a change is not worth a code


@dataclass(frozen=True, slots=True)
class Parcel:
    """The content of one Data message."""

    gains: bytes = b""
    values: bytes = b""
    packed: int = 0
    count: int = 0


@dataclass
class View:
    """Gains are held as the logarithms that travel, so all stations hold the same numbers."""

    beam: np.ndarray
    column: np.ndarray
    table: np.ndarray | None
    told: np.ndarray
    """This station's gains as the others know them."""
    start: int = 0
    heard: dict[int, np.ndarray] = field(default_factory=dict)
    said: dict[int, np.ndarray] = field(default_factory=dict)
    state: bytes = b""
    shared: bool = False
    """Every other station knows this beam's gain exactly."""
    drift: float = 0.0

    @classmethod
    def blank(cls, stations: int, antennas: int, table: bool, start: int) -> "View":
        nothing = np.full(stations, reals.LOG_OF_ZERO)
        whole = np.tile(nothing, (stations, 1)) if table else None
        return cls(np.zeros(antennas, complex), nothing, whole, nothing.copy(), start)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "View":
        view = cls(**saved)
        for values in view.heard.values():
            values.flags.writeable = False
        return view

    @property
    def standing(self) -> int:
        return Standing.VECTOR * (self.beam.ndim == 1) + Standing.SHARED * self.shared

    def copy(self) -> "View":
        return replace(
            self,
            column=self.column.copy(),
            table=None if self.table is None else self.table.copy(),
            told=self.told.copy(),
            heard=dict(self.heard),
            said=dict(self.said),
        )

    def saved(self) -> dict[str, Any]:
        return vars(self)

    def set_beam(self, me: int, beam: np.ndarray, logs: np.ndarray) -> None:
        self.shared = self.shared and np.array_equal(beam, self.beam)
        self.beam = beam
        self.column[me] = logs[me]
        if self.table is not None:
            self.table[me] = logs

    def tell(
        self,
        me: int,
        step: Step,
        logs: np.ndarray,
        values: dict[int, np.ndarray],
        bits: int | None,
        everyone: int,
    ) -> dict[int, Parcel]:
        """The parcel for each receiver of a step. `everyone` is how many others there are."""
        parcels: dict[int, Parcel] = {}
        if step.phase.gains:
            parcels = self._gain_parcels(me, step, logs, bits)
            exact = len(parcels) == everyone and not any(p.packed for p in parcels.values())
            self.shared = exact
        for to in step.values_to:
            parcel = parcels.get(to, Parcel())
            if to in values:
                quantise = bits if step.phase.logs else None
                data, self.said[to], packed = reals.pack(values[to], self.said.get(to), quantise)
                flags = parcel.packed | Packed.VALUES * packed
                parcel = Parcel(parcel.gains, data, flags, parcel.count + len(values[to]))
            parcels[to] = parcel
        return parcels

    def _gain_parcels(
        self, me: int, step: Step, logs: np.ndarray, bits: int | None
    ) -> dict[int, Parcel]:
        if bits:
            own, logs = logs[me], np.maximum(logs, np.minimum(self.told, _LOG_FLOOR))
            logs[me] = own
        # In turn-taking the next station is the one that everyone waits for, so it is told first.
        receivers = sorted(step.gains_to, key=lambda to: (to < me, to))
        if step.phase.gains == "table":
            data, told, packed = reals.pack(logs, self.told, bits)
            self.told = told.copy()
            return dict.fromkeys(receivers, Parcel(data, b"", int(packed), len(logs)))
        parcels = {}
        for to in receivers:
            one = slice(to, to + 1)
            data, self.told[one], packed = reals.pack(logs[one], self.told[one], bits)
            parcels[to] = Parcel(data, b"", int(packed), 1)
        return parcels

    def hear(self, me: int, sender: int, step: Step, data: Data, bits: int | None) -> None:
        """Apply a message, or raise ProtocolError and change nothing."""
        whole = self.table if step.phase.gains == "table" else None
        gains = values = None
        if sender in step.gains_from:
            last = self.column[sender : sender + 1] if whole is None else whole[sender]
            gains = _read(data.gains, data.packed & Packed.GAINS, last, bits)
            if gains.shape != last.shape or gains.max() > -reals.LOG_OF_ZERO:
                raise ProtocolError("the gains do not fit the step")
        if data.values and sender in step.values_from:
            values = _read(data.values, data.packed & Packed.VALUES, self.heard.get(sender), bits)
        if gains is not None:
            self.column[sender] = gains[0 if whole is None else me]
            if whole is not None:
                whole[sender] = gains
        if values is not None:
            values.flags.writeable = False  # checkpoints share it, and a method is handed it
            self.heard[sender] = values


def _read(data: bytes, packed: int, last: np.ndarray | None, bits: int | None) -> np.ndarray:
    return reals.unpack(data, last, bits) if packed else reals.from_bytes(data)
