"""With direct rays, one closing round rates the chosen slots exactly.

The shares are then found again on the exact rates, as TDMA gains more from a ray than a slot
with interference does, and the answer must not fall below it.
"""

from typing import NamedTuple

import numpy as np

from cobeam_maths.hub_pricing.layout import Layout
from cobeam_maths.hub_pricing.pool import Pool
from cobeam_maths.network import NOBODY
from cobeam_maths.outage import rician

GAIN = np.dtype("<f4")
SLACK = 1e-6  # above the rounding to single precision


def shortlist(pool: Pool) -> Layout:
    """Cut one draw's pool down to the slots worth rating, and lay out their sending stations."""
    pool.prune(newest=0)
    entries = pool.entries
    return Layout(pool.timetable.network, np.where(entries.powers[0] > 0, entries.users[0], NOBODY))


class Links(NamedTuple):
    """Which of a station's n links to measure."""

    mine: np.ndarray
    """(u,): those to its users."""
    own: np.ndarray
    """(C,): that to its user in each slot, and any one where it is silent."""
    cross: np.ndarray
    """(n, C)."""

    @classmethod
    def of(
        cls, reached: np.ndarray, mine: np.ndarray, served: np.ndarray, cross: np.ndarray
    ) -> "Links":
        """From the users that the row reaches, the station's own, and those that it serves."""
        return cls(np.searchsorted(reached, mine), np.searchsorted(reached, served), cross)


def measure(
    row: np.ndarray, mean: np.ndarray, links: Links, mrt: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A station's steady and fading gains: of MRT (u, 2), own (C, 2) and cross (E, 2)."""
    mine, own, cross = links
    if not len(mine):
        return np.zeros((0, 2), GAIN), np.zeros((len(own), 2), GAIN), np.zeros((0, 2), GAIN)
    alone = np.stack(rician.safe_ray_gains(row[mine], mean[mine], mrt, True), -1)
    gains = np.stack(rician.safe_ray_gains(row[:, None], mean[:, None], directions, ~cross), -1)
    signal, leaked = gains[own, np.arange(len(own))], gains[cross]
    return (
        (alone * (1 - SLACK)).astype(GAIN),
        (signal * (1 - SLACK)).astype(GAIN),
        (leaked * (1 + SLACK)).astype(GAIN),
    )


def settle(
    pool: Pool,
    layout: Layout,
    gains: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
    outage: np.ndarray,
    rest_share: np.ndarray | float,
) -> None:
    """Give the shortlist its exact rates, from what each station measured, and mix it again."""
    network, powers = pool.timetable.network, pool.entries.powers[0].ravel()
    rest_share = np.broadcast_to(rest_share, network.users)
    alone_parts, own_parts, cross_parts = zip(*gains, strict=True)
    a, b = np.concatenate(alone_parts)[pool.timetable.place].T[:, :, None]
    alone = rician.rates(a, b, outage, rest_share)

    own = np.stack(own_parts, 1).reshape(-1, 2) * powers[:, None]
    cross = np.concatenate(cross_parts) * powers[layout.source, None]
    cross = cross[np.argsort(layout.victim, kind="stable")]
    counts = np.bincount(layout.victim, minlength=len(own))
    firsts, rates = np.cumsum(counts) - counts, np.zeros(len(own))
    for count in np.unique(counts).tolist():  # users who hear equally many links go together
        nodes = np.flatnonzero(counts == count)
        links = np.hstack([own[nodes, None], cross[firsts[nodes, None] + np.arange(count)]])
        users = layout.users.ravel()[nodes]
        rates[nodes] = rician.rates(links[..., 0], links[..., 1], outage[users], rest_share[users])
    pool.alone = alone[None, None]
    pool.entries = pool.entries._replace(rates=rates.reshape(1, -1, 1, network.stations))
    pool.mix()
