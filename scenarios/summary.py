"""What a scenario holds, in the few numbers by which a user can tell a misread."""

from typing import Any

import numpy as np

from scenarios.scenario import Scenario, link_power, top_snr

RANK_LEVEL = 1e-6  # eigenvalues more than 60 dB below the largest do not count


def summarise(scenario: Scenario) -> dict[str, Any]:
    """Strict JSON data. A level that is zero in linear units is null in dB."""
    network, power = scenario.network, link_power(scenario)
    absent = network.stations * network.users - np.count_nonzero(power)
    own = power[network.direct_link]
    power[network.direct_link] = 0
    by_strength = np.lexsort((-power, network.link_user))
    strongest = by_strength[np.searchsorted(network.link_user[by_strength], range(network.users))]
    own_rank, other_rank = (_ranks(scenario.link_Q[at]) for at in (network.direct_link, strongest))
    users, counts, spread = [], scenario.sample_count, scenario.spread
    for user, snr in enumerate(top_snr(scenario)):
        station, link = int(network.serving[user]), strongest[user]
        heard = power[link] > 0
        users.append(
            {
                "antennas": int(scenario.antennas[station]),
                "power": float(scenario.power[station]),
                "per_antenna": bool(scenario.per_antenna[station]),
                "noise": float(scenario.noise[user]),
                "outage": float(scenario.outage[user]),
                "weight": float(scenario.weights[user]),
                "snr_db": _db(snr),
                "rank": own_rank[user],
                "interferer": int(network.link_station[link]) if heard else None,
                "interferer_db": _db(power[link], own[user]),
                "interferer_rank": other_rank[user] if heard else None,
                "station": station,
                "rest_db": _db(scenario.rest[user], scenario.noise[user]),
                "sample_count": None if counts is None else int(counts[user]),
                "spread": None if spread is None else float(spread[user]),
            }
        )
    rays = scenario.link_mean
    return {
        "format": 1,
        "name": scenario.name,
        "digest": scenario.digest,
        "basis": scenario.basis,
        "stations": scenario.stations,
        "antennas": scenario.link_Q.shape[-1],
        "absent_links": int(absent),
        "users": users,
        "links": list(scenario.links),
        "warnings": list(scenario.warnings),
        "listed_links": len(power),
        "direct_rays": 0 if rays is None else int(rays.any(axis=1).sum()),
    }


def _db(level: float, reference: float = 1.0) -> float | None:
    if level <= 0 or reference <= 0:
        return None
    return float(10 * (np.log10(level) - np.log10(reference)))


def _ranks(matrices: np.ndarray) -> list[int]:
    eigenvalues = np.linalg.eigvalsh(matrices)
    return np.sum(eigenvalues > RANK_LEVEL * eigenvalues[:, -1:], axis=1).tolist()
