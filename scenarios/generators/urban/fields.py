"""Random fields, which make shadowing, line of sight and angles consistent in space."""

import numpy as np

WAVES = 32
_AMPLITUDES = np.full(WAVES, np.sqrt(2 / WAVES), np.float32)


class Fields:
    """For each site, independent unit normal fields with the correlation exp(−distance / Δ).

    z(x) = √(2/32) Σ cos(k·x / Δ + phase), over waves whose directions and phases are uniform.
    The wave numbers are stratified draws from the spectrum of that correlation.
    """

    def __init__(self, sites: int, fields: int, rng: np.random.Generator) -> None:
        stratum, direction, phase = rng.random((3, sites, fields, WAVES))
        quantile = (np.arange(WAVES) + stratum) / WAVES
        k = np.sqrt((1 - quantile) ** -2 - 1) / (2 * np.pi) * np.exp(2j * np.pi * direction)
        self._waves = np.stack([k.real, k.imag, phase], axis=2)  # in turns

    def at(self, sites: np.ndarray, offsets: np.ndarray, correlation_m: np.ndarray) -> np.ndarray:
        """(n, fields), for n sites with an offset x + j y from each, and Δ of shape (n, fields)."""
        order = np.argsort(sites, kind="stable")
        x = offsets[order] / correlation_m[order].T
        points = np.stack([x.real, x.imag, np.ones(x.shape)], axis=2)
        found = np.empty(x.shape)
        distinct, starts = np.unique(sites[order], return_index=True)
        for site, start, stop in zip(distinct, starts, [*starts[1:], len(sites)], strict=True):
            turns = points[:, start:stop] @ self._waves[site]
            turns -= np.rint(turns)
            # Within one turn single precision is enough, and its cosine is ten times faster.
            angles = np.float32(2 * np.pi) * turns.astype(np.float32)
            found[:, start:stop] = np.cos(angles, out=angles) @ _AMPLITUDES
        return found.T[np.argsort(order)]
