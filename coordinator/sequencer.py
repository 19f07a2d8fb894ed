"""What the two sequencers share. A sequencer turns a block's reports into the next grant."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct, field

from cobeam_maths.interface import Packet
from cobeam_maths.slots import Transmission
from protocol.job import Job
from protocol.messages import Grant
from protocol.runtime.effects import Progress

NO_PACKET = Packet(b"", 0)
SentBy = Mapping[int, Sequence[Transmission]]
"""What each station that has given its account sends, slot by slot."""


class Promises(NamedTuple):
    rates: np.ndarray
    """(J,), averaged over the time."""
    utility: float


class Mark(NamedTuple):
    """When an entry of the history was known."""

    block: int
    hop: int
    seconds: float
    slot: int = 0


class SequencerState(Struct, tag=True):
    """What a sequencer saves. Each kind adds fields of its own."""

    grant: Grant
    blocks: list[tuple[str, int, int]] = field(default_factory=list)
    """The kind, start and round of each block so far, under which its traffic is listed."""
    hop: int = 1
    slot_starts: list[Mark] = field(default_factory=lambda: [Mark(-1, 0, 0.0)])
    """Where the work on each equal slot began."""
    held: dict[int, list[int]] = field(default_factory=dict)
    """The stations that the run went on without, and the checkpoints that they are held at."""


class SequencerBase:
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

    def packet_for(self, node: int) -> Packet:
        """What a hub puts in that grant."""
        return NO_PACKET

    def _beams(self, sent: SentBy, slots: int) -> np.ndarray:
        """(slots, K, Nt), in sqrt(W), and NaN where a station has not said."""
        beams = np.full((slots, self._job.stations, max(self._job.antennas)), np.nan, complex)
        for station, transmissions in sent.items():
            if len(transmissions) == slots:
                beams[:, station] = 0
                for slot, one in enumerate(transmissions):
                    beams[slot, station, : len(one.beam)] = one.beam
        return beams
