"""Rate adaptation: the outer loop that a base station runs for each of its users.

A user's packets go at the SINR γ · 10^(o/10), where γ is what the beams promise and o is the
user's offset in dB. They fail if the true SINR is lower. Each acknowledgement moves the offset:

    o += Δ (ε − failed)

So failures = ε n − o / Δ after n acknowledgements, and the outage tends to ε on any channel. The
offset is kept when beams change. It is held within ±20 dB, or a blockage would wind it so far down
that the user sent almost nothing for long after. Failures at that floor add to the outage.

The offset overshoots if Δ times the delay of acknowledgements, in frames, is above 4 dB. So the
default Δ shrinks when they are later than 8 frames.
"""

from collections import deque
from functools import reduce
from typing import NamedTuple

import numpy as np

from cobeam_maths.radio import Radio

MOST_OFFSET_DB = 20.0
STABLE_LOOP_DB = 4.0  # beyond this Δ × delay, the offset overshoots and failures come in bursts


class Packets(NamedTuple):
    """What a schedule sends in each frame: E packets, each to one user in one slot."""

    user: np.ndarray
    air_time: np.ndarray
    """(E,): the share of a frame that each takes."""
    promised: np.ndarray
    """(E,): γ, above 0."""
    sinr: np.ndarray
    """(frames, E): what each really meets. NaN where the channel was not recorded."""


class Tally(NamedTuple):
    """Sums over frames, (J,) each."""

    frames: np.ndarray
    """Those in which the user's channel is known."""
    acknowledgements: np.ndarray
    failures: np.ndarray
    """A frame counts with the share of the user's air time that failed."""
    delivered: np.ndarray
    """Rate × success × share, in bit/s/Hz."""
    delivered_mbps: np.ndarray
    """The same through the radio, and 0 without one."""

    @property
    def goodput(self) -> np.ndarray:
        return self.delivered / np.maximum(self.frames, 1)

    @property
    def goodput_mbps(self) -> np.ndarray:
        return self.delivered_mbps / np.maximum(self.frames, 1)

    @property
    def outage(self) -> np.ndarray:
        return self.failures / np.maximum(self.acknowledgements, 1)


class OuterLoop:
    def __init__(self, outage: np.ndarray, step_db: float, delay: int):
        """outage: (J,), the targets ε. delay: the frames by which acknowledgements are late."""
        self._target, self._step_db, self._delay = outage, step_db, delay
        self._offset_db = np.zeros(len(outage))
        self._on_their_way: deque[np.ndarray] = deque()

    @property
    def offset_db(self) -> np.ndarray:
        """(J,): the offsets once every acknowledgement so far has arrived."""
        return reduce(_stepped, self._on_their_way, self._offset_db)

    def send(self, packets: Packets, radio: Radio | None = None) -> Tally:
        """Play some frames, in order."""
        user, users = packets.user, len(self._target)
        total_air = np.bincount(user, packets.air_time, users)
        share = packets.air_time / total_air[user]
        missing = np.zeros((len(packets.sinr), users), bool)
        missing[:, user] = np.isnan(packets.sinr)
        acknowledged = ~missing & (total_air > 0)
        with np.errstate(divide="ignore"):
            margin_db = 10 * np.log10(packets.sinr / packets.promised)
        offset_db, failed = np.empty(margin_db.shape), np.empty(missing.shape)
        for frame in range(len(margin_db)):
            offset_db[frame] = self._offset_db[user]
            failed[frame] = np.bincount(user, share * (margin_db[frame] < offset_db[frame]), users)
            step = self._step_db * (self._target * acknowledged[frame] - failed[frame])
            self._on_their_way.append(step)
            if len(self._on_their_way) > self._delay:
                self._offset_db = _stepped(self._offset_db, self._on_their_way.popleft())
        rates = np.log2(1 + packets.promised * 10 ** (offset_db / 10))
        rates *= margin_db >= offset_db
        mbps = radio.mbps(rates) if radio else np.zeros_like(rates)
        return Tally(
            frames=np.sum(~missing, axis=0),
            acknowledgements=acknowledged.sum(axis=0),
            failures=failed.sum(axis=0),
            delivered=np.bincount(user, packets.air_time * rates.sum(axis=0), users),
            delivered_mbps=np.bincount(user, packets.air_time * mbps.sum(axis=0), users),
        )


def _stepped(offset_db: np.ndarray, step_db: np.ndarray) -> np.ndarray:
    return np.clip(offset_db + step_db, -MOST_OFFSET_DB, MOST_OFFSET_DB)
