"""The SINR that beams achieve on drawn or recorded channels. No outage formula is used here."""

from collections.abc import Iterator

import numpy as np

from scenarios.scenario import Scenario

ENTRIES = 1 << 21  # the most that a working array holds, unless one user's draws are more


def drawn_sinr(
    scenario: Scenario,
    beams: np.ndarray,
    draws: int,
    error: float,
    alone: bool,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Each user's SINR in `draws` Rayleigh channels h = L z, where L Lᴴ = Q and z ~ CN(0, I).

    `error` is the variance of the beam error. `alone` means that no other station is sending.
    """
    stations = scenario.stations
    group = max(1, ENTRIES // draws)
    for first in range(0, stations, group):
        users = np.arange(first, min(first + group, stations))
        signal, interference = np.zeros((2, len(users), draws))
        for station in users if alone else range(stations):
            size = scenario.antennas[station]
            Q, beam = scenario.Q[station, users, :size, :size], beams[station, :size]
            power = _drawn_power(Q, beam, draws, error, rng)
            if station in users:
                signal[station - first], power[station - first] = power[station - first], 0
            if not alone:
                interference += power
        yield from signal / (interference + scenario.noise[users, None])


def sampled_sinr(
    scenario: Scenario,
    beams: np.ndarray,
    samples: np.ndarray,
    repeats: int,
    error: float,
    alone: bool,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Each user's SINR on samples (K, K, S, Nt) for hᴴw, each `repeats` times with a new error.

    A sample in which any link to the user holds NaN is left out.
    """
    for user in range(scenario.stations):
        h = samples[:, user, ~np.isnan(samples[:, user]).any(axis=(0, 2))]
        others = (np.arange(scenario.stations) != user) & (not alone)
        sinr = []
        for _ in range(repeats):
            sent = _miscalibrated(beams[:, None], h.shape, error, rng)
            power = np.abs(np.vecdot(h, sent)) ** 2
            sinr.append(power[user] / (power[others].sum(axis=0) + scenario.noise[user]))
        yield np.concatenate(sinr)


def _drawn_power(
    Q: np.ndarray, beam: np.ndarray, draws: int, error: float, rng: np.random.Generator
) -> np.ndarray:
    """|hᴴw|² from one station at n users: (n, draws).

    The users share the station's z. Each user's links stay independent of each other, and
    outage is only ever counted user by user.
    """
    eigenvalues, vectors = np.linalg.eigh(Q)
    L = vectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None, :]
    users, size = len(Q), len(beam)
    power = np.empty((users, draws))
    step = max(1, ENTRIES // (8 * (users * size if error else max(users, size))))
    for first in range(0, draws, step):
        z = _complex_normal((size, min(step, draws - first)), rng)
        if error:
            sent = _miscalibrated(beam[:, None], z.shape, error, rng)
            received = np.einsum("ad,uad->ud", sent.conj(), L @ z)
        else:  # wᴴ(L z), in the cheaper order
            received = (beam.conj() @ L) @ z
        power[:, first : first + step] = received.real**2 + received.imag**2
    return power


def _miscalibrated(
    beams: np.ndarray, shape: tuple[int, ...], error: float, rng: np.random.Generator
) -> np.ndarray:
    """Each antenna's weight times 1 + e, with e ~ CN(0, error)."""
    return beams * (1 + np.sqrt(error) * _complex_normal(shape, rng)) if error else beams


def _complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)
