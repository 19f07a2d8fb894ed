"""Scaled networks of every kind, and the hub's rounds played on them without the runtime."""

from typing import NamedTuple

import numpy as np

from cobeam_maths import slots
from cobeam_maths.draws import Problems
from cobeam_maths.interface import HubProblem, StationProblem
from cobeam_maths.methods.registry import METHODS
from cobeam_maths.network import Network
from protocol.settings import Settings


class Case(NamedTuple):
    network: Network
    Q: np.ndarray
    weights: np.ndarray
    outage: np.ndarray
    mean: np.ndarray | None = None
    rest_share: float = 0.0


def case(seed, serving, stations=None, antennas=3, snr_db=15, rank=2, keep=1.0, rays=False):
    """Links of 20 dB spread, of which a share `keep` is listed; unequal weights and outages."""
    rng, serving = np.random.default_rng(seed), np.asarray(serving)
    whole = Network.complete(stations or serving.max() + 1, serving)
    direct = whole.link_station == serving[whole.link_user]
    kept = direct | (rng.random(len(direct)) < keep)
    network = Network(whole.stations, serving, whole.link_station[kept], whole.link_user[kept])
    level_db = snr_db - rng.uniform(0, np.where(direct[kept], 10, 20))
    paths = rng.standard_normal((kept.sum(), antennas, 2 * rank)).view(complex)
    paths *= (10 ** (level_db / 20) / np.sqrt(2 * rank))[:, None, None]
    if rays:
        paths[:, :, 1:] *= 0.3
    weights, outage = rng.uniform(0.5, 2, len(serving)), rng.choice([0.05, 0.1], len(serving))
    mean = paths[:, :, 0].copy() if rays else None
    return Case(network, paths @ paths.conj().mT, weights, outage, mean, 0.2 * (keep < 1))


def settings(**options):
    return Settings.of({"algorithm": "hub", "utility": "geometric", **options})


def method(case, **options):
    chosen = settings(**options)
    return METHODS[chosen.algorithm].build(chosen, [case.Q.shape[-1]] * case.network.stations)


def solve(case, start=None, **options):
    problems = Problems.of(case.network, case.Q[None], *case[2:])
    problems.given = start or ()
    return method(case, **options).solve_batch(problems)[0]


def true_rates(case, slot):
    return slots.rate_slot(
        slot, case.network, case.Q, case.outage, mean=case.mean, rest_share=case.rest_share
    ).rates


class Run:
    """The stations and the hub, passing bytes."""

    def __init__(self, case, start=None, **options):
        self.case, self.start, self.method = case, start, method(case, **options)
        self.hub = self.new_hub()
        self.states = [{} for _ in range(case.network.stations)]
        self.answers, self.values = [b""] * case.network.stations, 0

    def new_hub(self):
        network, _, weights, outage, mean, rest_share = self.case
        return self.method.hub(HubProblem(network, weights, outage, rest_share, mean is not None))

    def known(self, k):
        network, Q, _, _, mean, _ = self.case
        links, given = network.links_from(k), slots.transmissions(self.start or (), k, Q.shape[-1])
        rays = None if mean is None else mean[links]
        return StationProblem(network, k, self.method.prepare(Q[links]), rays, 1.0, given)

    def reports(self):
        reports = []
        for k, answer in enumerate(self.answers):
            self.states[k], report = self.method.respond(self.known(k), self.states[k], answer)
            self.hub.receive(k, report.data)
            self.values += report.values
            reports.append(report.data)
        return reports

    def step(self, lost=()):
        """One round. Returns whether another follows."""
        self.reports()
        if answers := self.hub.advance(lost):
            self.answers = [answer.data for answer in answers]
            self.values += sum(answer.values for answer in answers)
        return answers is not None

    def finish(self, lost=()):
        while self.step(lost):
            pass
        self.values += sum(packet.values for packet in self.hub.choice())
        return self.slots()

    def slots(self, choice=None):
        packets = enumerate(choice or self.hub.choice())
        sent = [self.method.adopt(self.known(k), self.states[k], each.data) for k, each in packets]
        return slots.assemble_slots(sent, self.case.Q.shape[-1])
