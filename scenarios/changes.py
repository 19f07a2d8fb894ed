"""Scenarios made from a scenario: a part of it, or one with loaded cross links."""

from dataclasses import replace
from typing import Any

import numpy as np

from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from scenarios.covariance import load_diagonal
from scenarios.scenario import Scenario


def loaded(scenario: Scenario, share: float) -> Scenario:
    """With share · tr(Q) / n added to the diagonal of every cross link."""
    network, Q = scenario.network, scenario.link_Q.copy()
    is_cross = network.link_station != network.serving[network.link_user]
    load_diagonal(Q, share, scenario.antennas[network.link_station], is_cross)
    changed: dict[str, Any] = {"Q": Q, "mean": scenario.link_mean}
    changed["rest"] = scenario.rest * (1 + share)  # the most that loading adds to any λmax
    changed |= {"link_station": network.link_station, "link_user": network.link_user}
    return replace(scenario, **changed)


def part(scenario: Scenario, stations: np.ndarray, users: np.ndarray | None = None) -> Scenario:
    """These stations and users, numbered anew. By default, all the users that they serve.

    The other stations are switched off, but `rest` stays as it is.
    """
    network = scenario.network
    new_station = _new_numbers(stations, network.stations)
    if users is None:
        users = np.flatnonzero(new_station[network.serving] >= 0)
        users = users[np.argsort(new_station[network.serving[users]], kind="stable")]
    serving = new_station[network.serving[users]]
    if not len(users) or serving.min() < 0:
        raise InputError("keep at least one user, and the station that serves each.")
    link_station = new_station[network.link_station]
    link_user = _new_numbers(users, network.users)[network.link_user]
    kept = (link_station >= 0) & (link_user >= 0)
    links, caveats = scenario.links, scenario.caveats
    if links and not np.array_equal(stations, np.arange(network.stations)):
        text = "its backhaul links are left out, as the stations have new numbers."
        links, caveats = (), (*caveats, Caveat("backhaul-left-out", text))
    return Scenario(
        scenario.link_Q[kept],
        scenario.noise[users],
        scenario.power[stations],
        scenario.outage[users],
        scenario.weights[users],
        scenario.antennas[stations],
        serving=serving,
        link_station=link_station[kept],
        link_user=link_user[kept],
        rest=scenario.rest[users],
        mean=None if scenario.link_mean is None else scenario.link_mean[kept],
        name=scenario.name,
        links=links,
        layout=None if scenario.layout is None else scenario.layout.part(stations, users),
        bandwidth_hz=scenario.bandwidth_hz,
        caveats=caveats,
    )


def _new_numbers(kept: np.ndarray, count: int) -> np.ndarray:
    """For each old number its new one, or −1."""
    numbers = np.full(count, -1)
    numbers[kept] = np.arange(len(kept))
    return numbers
