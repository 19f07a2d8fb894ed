"""Small networks for the tests of whole runs, and their rates worked out independently."""

import numpy as np
from scipy.optimize import brentq

import cobeam
from cobeam_maths import slots


def paper_network(stations=3, antennas=4, **settings):
    return cobeam.generate("random", stations=stations, antennas=antennas, **settings)


def tied_network():
    """In its first rounds, station 0's relaxed beam has rank two, and no vector has its gains.

    Three cross links, 120° apart on the equator of the Bloch sphere, hold the beam on the axis.
    Its own link pulls it to one pole and a fourth cross link to the other, so it stays inside.
    """
    equator = np.array([[1, np.exp(2j * np.pi * n / 3)] for n in range(3)]) / 2**0.5
    Q = np.zeros((5, 5, 2, 2), complex)
    Q[range(5), range(5)] = np.diag([10, 7])
    Q[0, 1:4] = np.einsum("ja,jb->jab", equator, equator.conj()) / 2
    Q[0, 4] = np.diag([1, 0])
    return cobeam.Scenario(Q)


def city_network(serving, seed=0, rays=False, stations=None, antennas=2):
    """Sparse: each user hears its own station and the next one on a ring, and a little more."""
    rng, stations = np.random.default_rng(seed), stations or max(serving) + 1
    pairs = sorted({((k + n) % stations, j) for j, k in enumerate(serving) for n in (0, 1)})
    link_station, link_user = np.array(pairs).T
    strength = np.where(np.array(serving)[link_user] == link_station, 10.0, 3.0)
    A = rng.normal(size=(len(pairs), antennas, 2 * antennas + 2)).view(complex)
    A *= np.sqrt(strength / antennas)[:, None, None]
    return cobeam.Scenario(
        A @ A.conj().mT,
        serving=serving,
        link_station=link_station,
        link_user=link_user,
        rest=0.2,
        mean=A[..., 0] if rays else None,
    )


def _rayleigh_rate(own, cross, outage):
    """The rate at which the closed-form outage meets its target, by bisection."""
    budget = -np.log1p(-outage)
    root = brentq(
        lambda x: x + np.log1p(x * cross).sum() - budget, 0, 2 * budget, xtol=1e-300, rtol=1e-14
    )
    return np.log1p(root * own) / np.log(2)


def _gains(scenario, beams, shared):
    gains = np.einsum("ka,kjab,kb->kj", beams.conj(), scenario.Q, beams).real
    return np.maximum(gains, 0) / (scenario.noise + shared * scenario.rest)


def true_rates(scenario, beams):
    """Each user's rate under one set of beams, with one user a station."""
    users = np.arange(scenario.stations)
    return slot_rates(scenario, slots.Slot(1.0, users, beams, None))


def slot_rates(scenario, slot):
    """The rate of each station's user in a slot. Only with direct rays is the product's used."""
    if scenario.link_mean is not None:
        noise = scenario.noise + scenario.rest
        model = {"noise": noise, "mean": scenario.link_mean, "rest_share": scenario.rest / noise}
        return slots.rate_slot(
            slot, scenario.network, scenario.link_Q, scenario.outage, **model
        ).rates
    shared = not slot.in_turn and np.count_nonzero(slot.power) > 1
    gains, found = _gains(scenario, slot.beams, shared), np.zeros(scenario.stations)
    for k, j in enumerate(slot.users):
        if j >= 0:
            cross = np.zeros(0) if slot.in_turn else np.delete(gains[:, j], k)
            found[k] = _rayleigh_rate(gains[k, j], cross, scenario.outage[j])
    return found
