"""The `hex` model: three-sector macro sites on a grid or at given places, with local scattering.

Path loss and spreads are those of TR 38.901 V16.1. Line of sight and shadowing (4 dB with it, 6 dB
without) are drawn independently for each site and user. The array is horizontal, and its element
has a 65° beam and 8 dBi. Covariances follow the full local scattering integral (Björnson, Hoydis
and Sanguinetti, Massive MIMO Networks, eq. 2.23), with a Gaussian azimuth spread of 14° in sight
and 26° otherwise. A user is dropped in its own sector, at least 35 m out, until its own station is
the strongest. Users at given coordinates are listed station by station, and stay with that station.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.formats import counted
from scenarios.covariance import toeplitz
from scenarios.generators import coordinates
from scenarios.generators.registry import HexOptions
from scenarios.generators.tr38901 import OUTDOOR_HEIGHT_M, UMa, element_gain_db, noise_w
from scenarios.layout import Layout
from scenarios.limits import MAX_ANTENNAS, check_network_size
from scenarios.scenario import Scenario, caveat_where

SHADOWING_DB = {True: 4.0, False: 6.0}  # with and without line of sight
SPREAD_DEG = {True: 14.0, False: 26.0}
MOST_REDRAWS = 300


@dataclass(frozen=True)
class _Masts:
    xy_m: np.ndarray
    azimuth_deg: np.ndarray
    given: HexOptions

    def draw_links(self, user_xy_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Gain in dB, angle from broadside, and line of sight (1 or 0): (3, stations, users)."""
        # The sectors of one mast see a user along the same path, so they share its draws.
        sites, site_of = np.unique(self.xy_m, axis=0, return_inverse=True)
        east, north = np.moveaxis(user_xy_m - sites[:, None], -1, 0)
        ground_m = np.hypot(east, north)
        model = UMa(self.given.carrier_ghz, self.given.height_m)
        clear = rng.random(ground_m.shape) < model.clear_probability(ground_m, OUTDOOR_HEIGHT_M)
        loss_db = model.path_loss_db(ground_m, OUTDOOR_HEIGHT_M, clear)
        loss_db += rng.normal(0, np.where(clear, SHADOWING_DB[True], SHADOWING_DB[False]))
        down_deg = np.degrees(np.arctan2(model.height_m - OUTDOOR_HEIGHT_M, ground_m))
        site_of = site_of.ravel()
        angle_deg = np.degrees(np.arctan2(north, east))[site_of] - self.azimuth_deg[:, None]
        element_db = element_gain_db(angle_deg, down_deg[site_of] - self.given.downtilt_deg)
        return np.stack([element_db - loss_db[site_of], angle_deg, clear[site_of]])


def hex_scenario(given: HexOptions, seed: int | Sequence[int]) -> Scenario:
    """An urban macro network after TR 38.901 V16.1, outdoors and without wrap-around."""
    sites = given.sites
    if sites is None:
        check_network_size(3 + 9 * given.ring_count * (given.ring_count + 1), antennas=1, users=1)
        sites = grid(given.ring_count, given.site_distance_m).tolist()
    xy_m, azimuth_deg = coordinates.stations_at(sites)
    count, antennas = len(xy_m), given.antennas
    if isinstance(antennas, str):
        raise InputError(f"hex has one row of antennas. For {antennas}, use the model uma or umi.")
    sizes = values.antenna_counts(antennas, count, MAX_ANTENNAS)
    check_network_size(count, int(sizes.max()), count * given.users_per_cell)
    serving = np.repeat(np.arange(count), given.users_per_cell)
    masts, rng = _Masts(xy_m, azimuth_deg, given), values.generator(seed)
    if given.users is None:
        user_xy_m, links, caveats = _drop_users(masts, serving, rng)
    else:
        user_xy_m = coordinates.checked_points("users", given.users)
        if len(user_xy_m) != len(serving):
            raise InputError(
                f"users has {len(user_xy_m)} rows, but there are {count} stations. Give "
                f"{given.users_per_cell} for each, in order. A site without an azimuth has three "
                "stations."
            )
        caveats = coordinates.user_caveats(np.linalg.norm(user_xy_m - xy_m[serving], axis=1))
        links = masts.draw_links(user_xy_m, rng)
    if given.carrier_ghz > 6:
        text = "the angular spreads are those for carriers below 6 GHz."
        caveats.append(Caveat("outside-model", text))
    return Scenario(
        _covariances(links, sizes, given.spacing_wavelengths),
        noise=noise_w(1e6 * given.bandwidth_mhz),
        power=10 ** (UMa.power_dbm / 10 - 3),
        antennas=sizes,
        serving=serving,
        bandwidth_hz=1e6 * given.bandwidth_mhz,
        name=f"urban macro, {counted(count, 'cell')}",
        layout=Layout(xy_m, azimuth_deg, user_xy_m, given.spacing_wavelengths),
        caveats=caveats,
    )


def grid(rings: int, distance_m: float) -> np.ndarray:
    """The 1 + 3 r (r + 1) sites of r rings, from the centre outwards: (sites, 2), in m."""
    corners = np.exp(1j * np.pi / 3 * np.arange(8))
    points = [0j] + [
        ring * corners[side] + step * corners[side + 2]
        for ring in range(1, rings + 1)
        for side in range(6)
        for step in range(ring)
    ]
    return distance_m * np.column_stack([np.real(points), np.imag(points)])


def _drop_users(
    masts: _Masts, serving: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, list[Caveat]]:
    """Drop each user evenly over its sector, again and again until its own station is strongest."""
    count, distance_m = len(serving), masts.given.site_distance_m
    user_xy_m, links = np.empty((count, 2)), np.empty((3, len(masts.xy_m), count))
    open_users = np.arange(count)
    for _ in range(MOST_REDRAWS):
        own = serving[open_users]
        radius_m = np.sqrt(rng.uniform(UMa.nearest_user_m**2, distance_m**2 / 3, len(open_users)))
        bearing_deg = masts.azimuth_deg[own] + rng.uniform(-60, 60, len(open_users))
        bearing = np.radians(bearing_deg)
        heading = np.column_stack([np.cos(bearing), np.sin(bearing)])
        user_xy_m[open_users] = masts.xy_m[own] + radius_m[:, None] * heading
        links[:, :, open_users] = masts.draw_links(user_xy_m[open_users], rng)
        towards_neighbour_m = radius_m * np.cos(np.radians((bearing_deg + 30) % 60 - 30))
        outside = (masts.given.sites is None) & (towards_neighbour_m > distance_m / 2)
        outshone = links[0, own, open_users] < links[0][:, open_users].max(axis=0)
        open_users = open_users[outside | outshone]
        if not len(open_users):
            break
    is_weak = np.isin(np.arange(count), open_users)
    caveats = caveat_where(is_weak, "user", "weak-direct-links", "another station is stronger.")
    return user_xy_m, links, caveats + coordinates.site_caveats(masts.xy_m)


def _covariances(links: np.ndarray, sizes: np.ndarray, spacing_wavelengths: float) -> np.ndarray:
    gain_db, angle_deg, line_of_sight = links
    most = sizes.max()
    Q = np.zeros((*gain_db.shape, most, most), complex)
    for clear, spread_deg in SPREAD_DEG.items():
        scattering = LocalScattering(most, spacing_wavelengths, spread_deg)
        for station, size in enumerate(sizes):
            users = line_of_sight[station] == clear
            gain = 10 ** (gain_db[station, users, None, None] / 10)
            shapes = scattering.covariances(angle_deg[station, users], size)
            Q[station, users, :size, :size] = gain * shapes
    return Q


class LocalScattering:
    """r[m] = E[exp(j 2π d m sin(φ + δ))] for Gaussian δ, so that Q[l, m] = r[l − m].

    That is eq. 2.23 of Björnson, Hoydis and Sanguinetti, Massive MIMO Networks. Expanding
    exp(j z sin θ) = Σ J_n(z) exp(j n θ) makes the mean exact at any spread σ: each term is
    damped by exp(−n² σ² / 2).
    """

    def __init__(self, antennas: int, spacing_wavelengths: float, spread_deg: float) -> None:
        spread = np.radians(spread_deg)
        highest = int(9 / spread) + 1  # beyond this order the damping is below 1e-17
        self._orders = np.arange(-highest, highest + 1)
        z = 2 * np.pi * spacing_wavelengths * np.arange(antennas)
        # The J_n(z) are Fourier coefficients, so an FFT gives them without loading SciPy.
        points = 2 * (int(z[-1]) + highest + 64)
        circle = np.sin(2 * np.pi * np.arange(points) / points)
        bessel = np.stack(
            [np.fft.fft(np.exp(1j * one * circle))[self._orders].real for one in z], axis=1
        )
        self._terms = bessel / points * np.exp(-((self._orders * spread) ** 2) / 2)[:, None]

    def covariances(self, angle_deg: np.ndarray, antennas: int) -> np.ndarray:
        """(n, antennas, antennas), each of trace `antennas`, for n angles from broadside."""
        r = np.exp(1j * np.radians(angle_deg)[:, None] * self._orders) @ self._terms[:, :antennas]
        return toeplitz(r)
