"""One round of each iterative method on a batch of networks, with no messages."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from beamforming import central, factors, pricing, sca
from beamforming.outage.rayleigh import gains
from beamforming.stopping import Plan


@dataclass
class Networks:
    """B networks, and the state that their stations are in."""

    Q: np.ndarray  # (B, K, K, Nt, Nt)
    weights: np.ndarray  # (B, K)
    outage: np.ndarray  # (K,)
    solver: str
    as_published: bool
    states: list[np.ndarray]  # K factors (B, Nt, r)
    T: np.ndarray  # (B, K, K)

    def move(self, station: int, draws: np.ndarray, row: np.ndarray, V: np.ndarray) -> None:
        """Give a station a new state in some draws, whose rows are `row`."""
        self.states[station] = factors.store(self.states[station], draws, V)
        self.T[draws, station] = gains(row, V)


# A round changes the networks `draws` in place, following one plan for each, all of one β.
# It returns each draw's number of uncertified solves.
Round = Callable[[Networks, np.ndarray, list[Plan]], np.ndarray]


def sca_round(net: Networks, draws: np.ndarray, plans: list[Plan]) -> np.ndarray:
    """Algorithm 2: the stations take one turn each, in order."""
    uncertified = np.zeros(len(draws), int)
    settings = net.weights[draws], net.outage, plans[0].beta, net.solver, net.as_published
    for k in range(len(net.states)):
        row = net.Q[draws, k]
        V, certified = sca.turn(row, k, factors.trim(net.states[k][draws]), net.T[draws], *settings)
        net.move(k, draws, row, V)
        uncertified += ~certified
    return uncertified


def central_round(net: Networks, draws: np.ndarray, plans: list[Plan]) -> np.ndarray:
    """Algorithm 1: one joint solve."""
    Q, states = net.Q[draws], [factors.trim(V[draws]) for V in net.states]
    settings = net.weights[draws], net.outage, plans[0].beta, net.solver, net.as_published
    states, certified = central.iterate(Q, states, net.T[draws], *settings)
    for k, V in enumerate(states):
        net.move(k, draws, Q[:, k], V)
    return (~certified).astype(int)


def _prices(net: Networks, draws: np.ndarray, beta: float) -> np.ndarray:
    """ln π, (B, station, user)."""
    return pricing.price_table(net.T[draws], net.weights[draws], net.outage, beta)


def _answer(
    net: Networks,
    k: int,
    draws: np.ndarray,
    column: np.ndarray,
    prices: np.ndarray,
    beta: float,
    caution: np.ndarray,
) -> np.ndarray:
    row = net.Q[draws, k]
    settings = net.weights[draws, k], net.outage[k], beta, caution
    V, certified = pricing.turn(row, k, net.states[k][draws], column, k, prices, *settings)
    net.move(k, draws, row, V)
    return ~certified


def pricing_round(net: Networks, draws: np.ndarray, plans: list[Plan]) -> np.ndarray:
    """The stations answer fresh prices, one after another."""
    uncertified = np.zeros(len(draws), int)
    beta, caution = plans[0].beta, np.array([plan.caution for plan in plans])
    for k in range(len(net.states)):
        prices = _prices(net, draws, beta)[:, k]
        uncertified += _answer(net, k, draws, net.T[draws, :, k], prices, beta, caution)
    return uncertified


def parallel_round(net: Networks, draws: np.ndarray, plans: list[Plan]) -> np.ndarray:
    """The movers all answer the prices of the same state."""
    uncertified = np.zeros(len(draws), int)
    beta, caution = plans[0].beta, np.array([plan.caution for plan in plans])
    T, prices = net.T[draws], _prices(net, draws, beta)
    moving = np.ones(T.shape[:2], bool)
    for place, plan in enumerate(plans):
        if plan.movers is not None:
            moving[place] = False
            moving[place, list(plan.movers)] = True
    for k in np.flatnonzero(moving.any(0)).tolist():
        some = moving[:, k]
        uncertified[some] += _answer(
            net, k, draws[some], T[some, :, k], prices[some, k], beta, caution[some]
        )
    return uncertified
