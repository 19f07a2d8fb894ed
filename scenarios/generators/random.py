"""The random covariances of Li, Chang, Lin and Chi (IEEE Trans. Signal Processing, 2013)."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from cobeam_base import values
from scenarios.limits import check_network_size
from scenarios.scenario import Scenario


def random_covariances(
    stations: int = 4,
    antennas: Any = 8,
    eta: float = 0.4,
    rank: int | None = None,
    seed: int | Sequence[int] = 0,
) -> np.ndarray:
    """Q[k,j] ∝ A Aᴴ for an Nt × rank complex Gaussian A: (K, K, Nt, Nt).

    The top eigenvalue is 1 on direct links and η on cross links. A does not depend on η.
    """
    stations = values.whole("stations", stations, 1)
    antennas = values.whole("antennas", antennas, 1)
    rank = antennas if rank is None else values.whole("rank", rank, 1, antennas)
    check_network_size(stations, antennas)
    top = np.where(np.eye(stations, dtype=bool), 1.0, values.real("eta", eta, 0, 1e6))
    A = values.generator(seed).standard_normal((stations, stations, antennas, 2 * rank))
    A = A.view(complex)
    Q = A @ A.conj().swapaxes(2, 3)
    Q *= (top / np.linalg.eigvalsh(Q)[..., -1])[..., None, None]
    return Q


def random_scenario(
    stations: Annotated[int, "How many, each with its user."] = 4,
    antennas: Annotated[str | int, "At each station."] = 8,
    snr_db: Annotated[float, "Power over noise."] = 10,
    eta: Annotated[float, "Cross link strength."] = 0.4,
    rank: Annotated[int | None, "Of each covariance; full by default."] = None,
    seed: int | Sequence[int] = 0,
) -> Scenario:
    """The paper's setting: power 1 at each station, and noise 10^(−snr_db / 10) at each user."""
    noise = 10 ** (-values.real("snr_db", snr_db, -200, 200) / 10)
    Q = random_covariances(stations, antennas, eta, rank, seed)
    return Scenario(Q, noise, name=f"random model, {len(Q)} cells")
