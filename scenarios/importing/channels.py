"""Channel data in our own order and convention, and the covariances that it gives."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cobeam_base.errors import InputError
from scenarios.limits import check_network_size


@dataclass(frozen=True)
class Channels:
    """data: (stations, users, A, B, paths, Nt) for samples, with a second Nt for covariances.

    A and B both count samples; A is the axis along which blocks are held out, or time
    runs. The data keeps
    the file's precision and convention, and each station's part is converted as it is used.
    """

    data: np.ndarray
    transposed: bool  # the user receives hᵀw
    gain: np.ndarray  # (stations, users): the factor on each link's power

    @property
    def are_samples(self) -> bool:
        return self.data.ndim == 6

    @property
    def count(self) -> int:
        return math.prod(self.data.shape[2:4])

    def split(self, share: float, blocks: int) -> tuple["Channels", "Channels"]:
        """Cut axis A into equal stretches, and hold back the last `share` of each."""
        length = self.data.shape[2]
        held = np.zeros(length, bool)
        for stretch in np.array_split(np.arange(length), min(blocks, length)):
            kept = len(stretch) - round(share * len(stretch))
            if not 0 < kept < len(stretch):
                raise InputError(
                    f"{length} entries are too few to hold out {share:g} of them in {blocks} "
                    "block(s). Change --hold-out, --hold-out-blocks or --hold-out-axis."
                )
            held[stretch[kept:]] = True
        return replace(self, data=self.data[:, :, ~held]), replace(self, data=self.data[:, :, held])

    def between(self, first: int, stop: int) -> "Channels":
        """Those entries of axis A."""
        return replace(self, data=self.data[:, :, first:stop])

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Q = mean over samples of Σ over paths of h hᴴ, and how many samples each link had.

        Samples that hold NaN are left out. Shapes: (stations, users, Nt, Nt), (stations, users).
        """
        stations, users, size = *self.data.shape[:2], self.data.shape[-1]
        check_network_size(stations, size, users)
        Q = np.empty((stations, users, size, size), complex)
        counts = np.full((stations, users), self.count)
        for station in range(stations):
            part = self._station(station)
            if self.are_samples:
                missing = np.isnan(part).any(axis=(2, 3))
                counts[station] -= missing.sum(axis=1)
                if not counts[station].all():
                    user = counts[station].argmin()
                    raise InputError(
                        f"every sample from station {station} to user {user} holds NaN. "
                        "Use 0 for an absent link, or leave a dead antenna out with --select."
                    )
                part[missing] = 0
                h = part.reshape(users, -1, size)
                total = h.swapaxes(1, 2) @ h.conj()
            else:
                total = part.sum(axis=(1, 2))
            with np.errstate(invalid="ignore"):  # Scenario names the link that holds infinity
                Q[station] = total * (self.gain[station] / counts[station])[:, None, None]
        return Q, counts

    def samples(self) -> np.ndarray:
        """(stations, users, S, Nt), for hᴴw. Paths add up, as they do at the carrier."""
        if not self.are_samples:
            raise InputError("it holds covariances, but channel samples are needed here.")
        amplitudes = np.sqrt(self.gain)[:, :, None, None]
        return np.stack(
            [self._station(k).sum(axis=2) * amplitudes[k] for k in range(len(self.data))]
        )

    def _station(self, station: int) -> np.ndarray:
        """A copy with A and B joined, in double precision: single gives indefinite products."""
        part = self.data[station].astype(complex)
        if self.are_samples and (huge := np.abs(part) > 1e50).any():
            raise InputError(
                f"a sample from station {station} to user {np.argwhere(huge)[0, 0]} is infinite "
                "or above 1e50. Mark missing samples with NaN."
            )
        part = part.reshape(len(part), self.count, *part.shape[3:])
        return part.conj() if self.transposed else part
