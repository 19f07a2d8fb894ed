"""What a station knows of the network, and how messages change that and are made from it."""

from dataclasses import dataclass, field

import numpy as np

from bs_agent.acting import Cell
from bs_agent.program import Step
from cobeam_maths.outage.rayleigh import GAIN_FLOOR
from protocol import reals
from protocol.messages import Data, ProtocolError

_LOG_FLOOR = float(np.log(GAIN_FLOOR))  # below this, a change is not worth a code

Letters = dict[int, tuple[Data, int]]
"""Each receiver's message, with its count of values."""


@dataclass
class View:
    """Gains are held as the logarithms that travel, so all stations hold the same numbers."""

    beam: np.ndarray
    column: np.ndarray
    table: np.ndarray | None
    told: np.ndarray
    """This station's gains as the others know them."""
    heard: dict[int, np.ndarray] = field(default_factory=dict)
    said: dict[int, np.ndarray] = field(default_factory=dict)
    state: bytes = b""
    shared: bool = False
    """Every other station knows this beam's gain exactly."""
    last_round: list[np.ndarray] | None = None
    """The column before and after the last round."""
    promise: float = 0.0
    """At a checkpoint: the rate to send at, if that checkpoint becomes the answer."""

    @classmethod
    def blank(cls, cell: Cell, table: bool) -> "View":
        column = np.full(len(cell.interferers), reals.LOG_OF_ZERO)
        told = np.full(len(cell.victims), reals.LOG_OF_ZERO)
        whole = np.tile(told, (len(column), 1)) if table else None
        return cls(np.zeros(cell.row.shape[-1], complex), column, whole, told)

    def copy(self) -> "View":
        copy = View(**vars(self))
        copy.column, copy.told = self.column.copy(), self.told.copy()
        copy.table = None if self.table is None else self.table.copy()
        copy.heard, copy.said = dict(self.heard), dict(self.said)
        return copy

    @property
    def drift(self) -> float:
        """The largest change of any ln(1 + gain) in the last round."""
        if self.last_round is None:
            return 0.0
        before, after = np.logaddexp(0, self.last_round)
        return float(np.abs(after - before).max())

    def set_beam(self, cell: Cell, beam: np.ndarray, logs: np.ndarray) -> None:
        self.shared = self.shared and beam.tobytes() == self.beam.tobytes()
        self.beam = beam
        self.column[cell.interferers[cell.me]] = logs[cell.victims[cell.me]]
        if self.table is not None:
            self.table[cell.me] = logs

    def tell_gains(
        self, cell: Cell, step: Step, empty: Data, logs: np.ndarray, bits: int | None
    ) -> Letters:
        """The log gains `logs`, in a copy of the `empty` message for each receiver."""
        if bits:
            exact, own = logs, cell.victims[cell.me]
            logs = np.maximum(exact, np.minimum(self.told, _LOG_FLOOR))
            logs[own] = exact[own]
        head = empty.run, empty.block, empty.step, empty.hop
        if step.phase.gains == "table":
            gains, told, packed = reals.pack(logs, self.told, bits)
            self.told = told.copy()
            letter = Data(*head, gains, gains_packed=packed), len(logs)
            return dict.fromkeys(step.gains_to, letter)
        letters = {}
        for to in step.gains_to:
            one = slice(cell.victims[to], cell.victims[to] + 1)
            gains, self.told[one], packed = reals.pack(logs[one], self.told[one], bits)
            letters[to] = Data(*head, gains, gains_packed=packed), 1
        return letters

    def add_values(
        self, to: int, letter: tuple[Data, int], values: np.ndarray, bits: int | None
    ) -> tuple[Data, int]:
        data, count = letter
        content, self.said[to], packed = reals.pack(values, self.said.get(to), bits)
        head = data.run, data.block, data.step, data.hop
        return Data(*head, data.gains, content, data.gains_packed, packed), count + len(values)

    def numbers(self, cell: Cell, to: int, data: Data, whole_table: bool) -> list[np.ndarray]:
        """The gains and then the values of a message just made, as `to` will decode them."""
        logs = np.empty(0)
        if data.gains:
            logs = self.told if whole_table else self.told[cell.victims[to]]
        return [reals.from_logs(logs), self.said[to] if data.values else np.empty(0)]

    def hear(self, cell: Cell, sender: int, step: Step, data: Data, bits: int | None) -> None:
        """Apply a message, or raise ProtocolError and change nothing."""
        table = self.table if step.phase.gains == "table" else None
        gains = values = None
        if sender in step.gains_from:
            place = cell.interferers[sender]
            last = self.column[place : place + 1] if table is None else table[sender]
            gains = reals.unpack(data.gains, data.gains_packed, last, bits)
            if gains.shape != last.shape or max(gains.tolist()) > -reals.LOG_OF_ZERO:
                raise ProtocolError("the gains do not fit the step")
        if data.values and sender in step.values_from:
            values = reals.unpack(data.values, data.values_packed, self.heard.get(sender), bits)
        if gains is not None:
            self.column[place] = gains[0 if table is None else cell.me]
            if table is not None:
                table[sender] = gains
        if values is not None:
            values.flags.writeable = False  # checkpoints share it, and a method is handed it
            self.heard[sender] = values
