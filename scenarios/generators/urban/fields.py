"""Random fields, which make shadowing, line of sight and angles consistent in space."""

import numpy as np

WAVES = 32


class Fields:
    """For each site, independent unit normal fields with the correlation exp(−distance / Δ).

    z(x) = √(2/32) Σ cos(k·x / Δ + phase), over waves whose directions and phases are uniform.
    The wave numbers are stratified draws from the spectrum of that correlation.
    """

    def __init__(self, sites: int, fields: int, rng: np.random.Generator) -> None:
        stratum, direction, self._phase = rng.random((3, sites, fields, WAVES))
        quantile = (np.arange(WAVES) + stratum) / WAVES
        turns = np.sqrt((1 - quantile) ** -2 - 1) / (2 * np.pi)
        self._waves = turns * np.exp(2j * np.pi * direction)

    def at(self, sites: np.ndarray, offsets: np.ndarray, correlation_m: np.ndarray) -> np.ndarray:
        """(n, fields), for n sites with an offset x + j y from each, and Δ of shape (n, fields)."""
        found = np.empty(correlation_m.shape)
        order = np.argsort(sites, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(sites[order])) + 1):
            site = sites[group[0]]
            x = offsets[group, None, None] / correlation_m[group, :, None]
            turns = x.real * self._waves[site].real
            turns += x.imag * self._waves[site].imag
            turns += self._phase[site]
            turns -= np.rint(turns)
            # Within one turn single precision is enough, and its cosine is ten times faster.
            found[group] = np.cos(np.float32(2 * np.pi) * turns.astype(np.float32)).sum(axis=2)
        return np.sqrt(2 / WAVES) * found
