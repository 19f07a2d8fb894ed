"""The hub's work on one round's gains: powers for all slots, and then the prices of leakage.

Arrays over nodes are (B, S, K), and those over cross links are (B, E).
"""

from typing import NamedTuple

import numpy as np

from cobeam_maths.hub_pricing import codes
from cobeam_maths.hub_pricing.directions import Gains
from cobeam_maths.hub_pricing.layout import Coupling, Layout, sum_by
from cobeam_maths.outage import rayleigh

STEPS = 20  # of the powers, in a pass
FLOOR = 1e-6  # of a power, from which it can return
FLOOR_GAIN = 1e-3  # a station with strong links has a lower floor, at which they are this faint
LEAST_POWER_PRICE = 1e-3  # as a share of what a station's power earns
MOST_WEIGHT = 1e8
TINY = 1e-100


class OutageRoot(NamedTuple):
    """The outage equation ξ + Σ_k ln(1 + ξ T_k) = c, solved at some powers."""

    xi: np.ndarray
    """Nodes. A user's SINR threshold is ξ times its own gain."""
    fade: np.ndarray
    """Links: h = 1 / (1 + ξ T). Interference that fades does this share of the harm."""
    load: np.ndarray
    """Nodes: D = 1 + Σ h T."""


class SlotGains:
    """One round's gains in every slot, and the rates that powers give on them."""

    def __init__(self, layout: Layout, gains: Gains, outage: np.ndarray) -> None:
        self.layout, self.own, self.cross = layout, gains.own, codes.decoded(gains.cross)
        self.outage = outage[layout.users]

    def solve_xi(self, powers: np.ndarray, outage: np.ndarray | None = None) -> OutageRoot:
        """The left side is concave, so Newton's steps rise to ξ and never overstate a rate."""
        layout = self.layout
        budget = rayleigh.outage_budget(self.outage if outage is None else outage)
        received = self.cross * layout.at_source(powers)
        xi = budget / (1 + layout.sum_by_victim(received))
        for _ in range(100):
            loads = received * layout.at_victim(xi)
            fade = 1 / (1 + loads)
            load = 1 + layout.sum_by_victim(received * fade)
            step = (budget - xi - layout.sum_by_victim(np.log1p(loads))) / load
            xi = xi + step
            if (step <= 1e-6 * xi).all():
                break
        return OutageRoot(xi, fade, load)

    def rates(self, powers: np.ndarray, root: OutageRoot) -> np.ndarray:
        return np.log1p(root.xi * powers * self.own) * (rayleigh.ROUND_DOWN / rayleigh.LN2)

    def floor(self) -> np.ndarray:
        strongest = self.own + self.layout.sum_by_source(self.cross)
        return FLOOR_GAIN / np.maximum(strongest, FLOOR_GAIN / FLOOR)


class Objective(NamedTuple):
    """Σ a r^(1−b) / (1 − b), over two accounts a user: its shared slots, and its lone one."""

    account: np.ndarray
    """(S, K), from 0 to 2 J."""
    emphasis: np.ndarray
    """(B, 2 J): a."""
    shares: np.ndarray
    """(B, S). The lone slot's is 1."""
    exponent: float
    """b, at most 2."""

    def totals(self, rates: np.ndarray) -> np.ndarray:
        """(B, 2 J): r, from the rates of the nodes."""
        timed = (rates * self.shares[:, :, None]).reshape(len(rates), -1)
        return sum_by(self.account.ravel(), timed, self.emphasis.shape[1]) + TINY

    def slope(self, sinr: np.ndarray) -> np.ndarray:
        """What a node's ln γ is worth, for each unit of its slot's time."""
        worth = self.emphasis
        if self.exponent:
            worth = worth / self.totals(np.log1p(sinr)) ** self.exponent
        return worth[:, self.account] * sinr / (1 + sinr)


def improve(
    gains: SlotGains,
    objective: Objective,
    powers: np.ndarray,
    root: OutageRoot,
    limits: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """A pass: on the tangent of 1/ξ, move each power to where its gain and its harm balance."""
    harm = Coupling(gains.layout, root.fade * gains.cross)
    signal = gains.own * root.xi * root.load
    damping = 1 / max(objective.exponent, 1.0)
    for _ in range(STEPS):
        load = 1 + harm.from_sources(powers)
        slope = objective.slope(signal * powers / load)
        cost = harm.from_victims(slope / load)
        balanced = slope / np.maximum(cost, TINY * slope + TINY**3)
        if damping < 1:
            balanced = balanced**damping * powers ** (1 - damping)
        powers = np.minimum(np.maximum(balanced, limits[0]), limits[1])
    return powers


def leakage_weights(
    gains: SlotGains, objective: Objective, powers: np.ndarray, root: OutageRoot
) -> np.ndarray:
    """q: the price π of interference on each link, over the price μ of its station's power."""
    layout = gains.layout
    slope = objective.slope(root.xi * powers * gains.own)
    prices = root.fade * layout.at_victim(slope / root.load)
    earned = slope / (powers + TINY)
    spare = earned - layout.sum_by_source(prices * gains.cross)
    power_price = layout.at_source(np.maximum(spare, LEAST_POWER_PRICE * earned))
    return prices / np.maximum(power_price, prices / MOST_WEIGHT + TINY**3)
