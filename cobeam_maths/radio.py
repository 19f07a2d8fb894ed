"""The one place where a rate in Shannon's bit/s/Hz becomes Mbit/s.

    Mbit/s = MHz × downlink share × Σ over slots of share × min(0.6 R, 5.457)

That is one layer of an NR link, before the failed share ε. The `shannon` radio has R itself in
place of the minimum. docs/method.md gives the sources of the constants.

The 0.6 is the downlink's attenuation factor in 3GPP TR 36.942, Annex A. Its cut at −10 dB is left
out, because NR works below that. The 5.457 is 7.406 bits a symbol at the highest MCS (TS 38.214,
Table 5.1.3.1-2), times 0.7368 symbols a second and Hz: 51 resource blocks in 20 MHz (TS 38.101-1),
less an overhead of 14% (TS 38.306).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths.interface import RunSettings
from cobeam_maths.slots import Slot, by_user

NR_EFFICIENCY = 0.6
"""The share of Shannon's rate that coding, modulation and overheads leave."""
NR_PEAK = 5.457
"""bit/s/Hz at the highest modulation and coding scheme: 7.406 bits in each of 0.7368 symbols."""


@dataclass(frozen=True)
class Radio:
    radio: str
    bandwidth_mhz: float
    downlink_share: float

    def mbps(self, rates: ArrayLike) -> np.ndarray:
        """Of rates while they are sent. The peak makes it wrong for an average over slots."""
        rates = np.asarray(rates, float)
        carried = np.minimum(NR_EFFICIENCY * rates, NR_PEAK) if self.radio == "nr" else rates
        return self.bandwidth_mhz * self.downlink_share * carried

    def user_mbps(self, slots: Sequence[Slot], users: int, failed: ArrayLike = 0.0) -> np.ndarray:
        """(J,): what a schedule gives each user over the time, less a share (S, J) that failed."""
        sent = self.mbps([by_user(slot, slot.rates, users) for slot in slots])
        return np.array([slot.air_time for slot in slots]) @ (sent * np.subtract(1, failed))

    def __str__(self) -> str:
        link = "one NR layer" if self.radio == "nr" else "Shannon's rate"
        share = f", {self.downlink_share:.0%} of it downlink" if self.downlink_share < 1 else ""
        return f"{link} on {self.bandwidth_mhz:g} MHz{share}"


def radio_of(settings: Mapping[str, Any]) -> Radio | None:
    """That of a result's or a track's settings. Without a bandwidth there are no Mbit/s."""
    if not settings.get("bandwidth_mhz"):
        return None
    return Radio(settings["radio"], settings["bandwidth_mhz"], settings["downlink_share"])


def rate_cap(settings: RunSettings) -> float:
    """The rate, in Shannon's bit/s/Hz, above which a slot of this run carries no more Mbit/s."""
    is_capped = settings.bandwidth_mhz and settings.radio == "nr"
    return NR_PEAK / NR_EFFICIENCY if is_capped else math.inf
