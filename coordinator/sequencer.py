"""What the coordinator's state machine asks of whatever decides the next grant."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from cobeam_maths.interface import Packet
from cobeam_maths.slots import Convergence, Outcome, Transmission
from protocol.job import Job
from protocol.messages import Grant, Report
from protocol.runtime.effects import Progress

NO_PACKET = Packet(b"", 0)


class Promises(NamedTuple):
    rates: np.ndarray
    """(J,), averaged over the time."""
    utility: float


class Mark(NamedTuple):
    """When an entry of the history was known."""

    block: int
    hop: int
    seconds: float


class SequencerState(Struct, tag=True):
    """What a sequencer saves. Each kind adds fields of its own."""

    grant: Grant
    blocks: list[tuple[str, int, int]] = field(default_factory=list)
    """The kind, start and round of each block so far, under which its traffic is listed."""
    hop: int = 1
    held: dict[int, list[int]] = field(default_factory=dict)
    """The stations that the run went on without, and the checkpoints that they are held at."""


class Sequencer(ABC):
    def __init__(self, job: Job, served: list[bool], state: SequencerState):
        self._job, self._served, self.state = job, served, state
        self.progress: Progress | None = None
        """What the last block added to the history, if anything."""
        if not state.blocks:
            self._open(state.grant)

    @property
    def grant(self) -> Grant:
        return self.state.grant

    def _open(self, grant: Grant) -> None:
        self.state.grant = grant
        self.state.blocks.append((grant.kind.name.lower(), grant.start, grant.round))

    @abstractmethod
    def grant_for(self, node: int) -> Grant:
        """The current block's grant, as one node gets it."""

    def packet_for(self, node: int) -> Packet:
        """What a hub puts in that grant."""
        return NO_PACKET

    @abstractmethod
    def answer_for(self, node: int) -> tuple[list[int], Packet]:
        """The `keep` and the `values` of the Finish that would end the run now."""

    @abstractmethod
    def check(self, node: int, report: Report) -> None:
        """Raise ProtocolError unless this can be the node's report of the current block."""

    @abstractmethod
    def hold(self, station: int) -> bool:
        """Go on without a station, in this block or a new one. False if that cannot be."""

    @abstractmethod
    def outcome(
        self, sent: Mapping[int, Sequence[Transmission]], solved: list[Convergence]
    ) -> Outcome:
        """The answer, with the beams of the stations that have said what they send."""

    @property
    @abstractmethod
    def promises(self) -> Promises | None:
        """Those of the answer so far. None while the coordinator knows of none."""

    @property
    @abstractmethod
    def marks(self) -> list[Mark] | None:
        """One for each entry of the answer's history. None if the method has no rounds."""

    @property
    @abstractmethod
    def cautious(self) -> bool:
        """Whether some promise is a cautious one, for want of the exchange that rates the rays."""

    def _beams(self, sent: Mapping[int, Sequence[Transmission]], slots: int) -> np.ndarray:
        """(slots, K, Nt), in sqrt(W), and NaN where a station has not said."""
        beams = np.full((slots, self._job.stations, max(self._job.antennas)), np.nan, complex)
        for station, transmissions in sent.items():
            if len(transmissions) == slots:
                beams[:, station] = 0
                for slot, one in enumerate(transmissions):
                    beams[slot, station, : len(one.beam)] = one.beam
        return beams
