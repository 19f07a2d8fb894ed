"""Seeded, scaled networks (B, K, K, Nt, Nt) for the tests and benchmarks of the maths."""

import numpy as np


def networks(draws, stations, antennas, snr_db=10, eta=0.4, rank=None, kind="paper", seed=0):
    """The paper's model; or with `kind`, "diagonal" covariances or a 60 dB "spread" of links."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((draws, stations, stations, antennas, 2 * (rank or antennas)))
    A = A.view(complex)
    if kind == "spread":  # a few strong paths, as a ray tracer gives
        A = A * 10 ** (-0.75 * np.arange(A.shape[-1]))
    Q = A @ A.conj().mT
    if kind == "diagonal":
        Q = Q * np.eye(antennas)
    level = np.where(np.eye(stations), 1.0, eta) * 10 ** (snr_db / 10)
    if kind == "spread":
        direct = np.eye(stations, dtype=bool)
        loss_db = rng.uniform(0, np.where(direct, 30, 60), Q.shape[:3])
        level = level * 10 ** (-loss_db / 10) * (direct | (rng.random(Q.shape[:3]) > 0.15))
    return Q * (level / np.linalg.eigvalsh(Q)[..., -1])[..., None, None]


def surrounded():
    """Station 0 leaks to six users, one on each half-axis of the sphere of beam directions."""
    h = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5
    Q = np.zeros((7, 7, 2, 2), complex)
    Q[range(7), range(7)] = 10 * np.eye(2)
    Q[0, 1:] = 3 * h[:, :, None] * h[:, None].conj()
    return Q
