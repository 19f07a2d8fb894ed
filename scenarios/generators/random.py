"""The random covariances of Li, Chang, Lin and Chi (IEEE Trans. Signal Processing, 2013)."""

from collections.abc import Sequence

import numpy as np

from cobeam_base import values
from cobeam_base.formats import counted
from scenarios.generators.registry import RandomOptions
from scenarios.limits import check_network_size
from scenarios.scenario import Scenario


def random_covariances(given: RandomOptions, seeds: Sequence[int | Sequence[int]]) -> np.ndarray:
    """Q[k,j] ∝ A Aᴴ for an Nt × rank complex Gaussian A, for each seed: (B, K, J, Nt, Nt).

    The top eigenvalue is 1 on direct links and η on cross links. A does not depend on η.
    """
    stations, antennas = given.stations, values.whole("antennas", given.antennas, 1)
    rank = values.whole("rank", given.rank or antennas, 1, antennas)
    users = stations * given.users_per_cell
    check_network_size(stations, antennas, users)
    is_direct = np.arange(stations)[:, None] == np.arange(users) // given.users_per_cell
    top = np.where(is_direct, 1.0, given.eta)
    A = np.empty((len(seeds), stations, users, antennas, rank), complex)
    for seed, parts in zip(seeds, A.view(float), strict=True):
        values.generator(seed).standard_normal(out=parts)
    Q = A @ A.conj().mT
    Q *= (top / np.linalg.eigvalsh(Q)[..., -1])[..., None, None]
    return Q


def random_scenario(given: RandomOptions, seed: int | Sequence[int]) -> Scenario:
    """The paper's setting: power 1 at each station, and noise 10^(−snr_db / 10) at each user."""
    (Q,) = random_covariances(given, [seed])
    serving = np.repeat(np.arange(len(Q)), given.users_per_cell)
    noise = 10 ** (-given.snr_db / 10)
    return Scenario(Q, noise, serving=serving, name=f"random model, {counted(len(Q), 'cell')}")
