"""The large-scale parameters of the path from a site to a user, which its sectors share.

They come from random fields, so shadowing, line of sight and angles are consistent in space.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from scenarios.generators import tr38901 as tr
from scenarios.generators.urban.sites import Users

LOBES = 8  # fitted to UMa's eigenvalues. One smooth lobe gives covariances of too high a rank
FAR_M = 1e4  # each floor and state reads the fields this far from the last, where they are new
WAVES = 32
_AMPLITUDES = np.full(WAVES, np.sqrt(2 / WAVES), np.float32)


@dataclass(frozen=True)
class Paths:
    """Each array has an entry a path. Angles are in radians, and zenith π/2 is the horizon."""

    state: np.ndarray
    gain: np.ndarray  # β: path loss, shadowing and entry loss, without the antenna
    k_factor: np.ndarray  # linear; 0 without a direct ray
    leakage: np.ndarray
    azimuth: np.ndarray  # geometric, from the x axis
    zenith: np.ndarray  # geometric
    diffuse_zenith: np.ndarray
    zenith_spread: np.ndarray
    lobe_offsets: np.ndarray  # (LOBES, n)
    lobe_width: np.ndarray


class Propagation:
    """One draw of a city's random fields: paths are then a function of the users' places."""

    def __init__(self, model: tr.Environment, sites: int, rng: np.random.Generator) -> None:
        self._model, self._large_scale = model, model.large_scale
        self._sight_fields = Fields(sites, 2, rng)
        self._spread_fields = Fields(sites, 4, rng)
        self._lobe_fields = Fields(sites, LOBES, rng)

    def paths(
        self, users: Users, sites: np.ndarray, offsets: np.ndarray, held: np.ndarray | None = None
    ) -> Paths:
        """For a user, a site and the user's offset from it on each path.

        With `held`, the line of sight, the spreads and the lobes' offsets are those at these
        offsets instead, while the geometry, the shadowing and the K-factor follow the user.
        """
        model, start = self._model, offsets if held is None else held
        d = np.maximum(np.abs(offsets), 1)
        h = tr.OUTDOOR_HEIGHT_M + tr.FLOOR_HEIGHT_M * users.floor
        shift = FAR_M * users.floor
        distances = np.full((len(sites), 2), tr.CLEAR_CORRELATION_M)
        sight, clutter = ndtr(self._sight_fields.at(sites, start + shift, distances)).T
        outdoor_m = np.maximum(np.abs(start) - users.depth_m, 0)
        clear = sight <= model.clear_probability(outdoor_m, h)
        loss_db = model.path_loss_db(d, h, clear, model.clutter_height_m(np.abs(start), h, clutter))
        state = np.where(users.indoor, tr.INDOOR, np.where(clear, tr.LOS, tr.NLOS))

        shift = shift + 1j * FAR_M * state
        shadowing_db, k_factor, asd_deg, zsd_normal = self._spreads(state, sites, start + shift)
        # ASD and ZSD count the direct ray, so the diffuse part alone is wider.
        widening = np.sqrt(k_factor + 1)
        if held is not None:
            shadowing_db, k_factor, _, _ = self._spreads(state, sites, offsets + shift)
        distances = np.repeat(self._of(state, "lobe_correlation_m")[:, None], LOBES, axis=1)
        lobes = self._lobe_fields.at(sites, start + shift, distances).T

        mean, deviation = model.lg_zsd(d, h, clear)
        zsd_deg = np.minimum(10 ** (mean + deviation * zsd_normal), tr.MOST_ZSD_DEG)
        zenith = np.arctan2(d, h - model.height_m)
        offset_deg = np.where(clear, 0, model.blocked_zenith_offset_deg(d, h))
        return Paths(
            state=state,
            gain=10 ** ((shadowing_db - loss_db - users.entry_loss_db) / 10),
            k_factor=k_factor,
            leakage=self._of(state, "leakage"),
            azimuth=np.angle(offsets),
            zenith=zenith,
            diffuse_zenith=zenith + np.radians(offset_deg),
            zenith_spread=np.radians(np.hypot(widening * zsd_deg, 0.375 * 10**mean)),
            lobe_offsets=np.radians(widening * asd_deg) * lobes,
            lobe_width=np.radians(self._of(state, "lobe_width_deg")),
        )

    def _spreads(
        self, state: np.ndarray, sites: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Shadowing in dB, the linear K-factor, ASD in degrees, and the unit normal of ZSD."""
        normals = self._spread_fields.at(sites, offsets, self._of(state, "correlation_m"))
        shadowing, k, asd, zsd = np.einsum("nab,nb->an", self._of(state, "mixing"), normals)
        k_mean, k_deviation = self._of(state, "k_factor_db").T
        asd_mean, asd_deviation = self._of(state, "lg_asd").T
        return (
            self._of(state, "shadowing_db") * shadowing,
            10 ** ((k_mean + k_deviation * k) / 10),
            np.minimum(10 ** (asd_mean + asd_deviation * asd), tr.MOST_ASD_DEG),
            zsd,
        )

    def _of(self, state: np.ndarray, parameter: str) -> np.ndarray:
        return np.array(getattr(self._large_scale, parameter))[state]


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
