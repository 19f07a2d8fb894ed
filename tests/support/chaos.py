"""A seeded simulation of faults on the in-memory driver, shared by the tests and a benchmark."""

import random
from functools import cache
from pathlib import Path

import numpy as np
from networks import paper_network, tied_network, true_rates

from cobeam.results.summary import summarise
from cobeam.running.memory import MemoryNetwork
from cobeam.running.run import prepare
from protocol.nodes import COORDINATOR
from protocol.runtime import storage

LEAKAGE = f"{Path(__file__).parents[2] / 'examples' / 'leakage.py'}:Leakage"
CASES = [
    ("paper", "sca", {}),
    ("paper", "sca", {"bits": 6}),
    ("paper", "sca", {"starts": 2, "max_rounds": 2}),
    ("tied", "sca", {"utility": "geometric", "max_rounds": 2}),
    ("paper", "pricing", {}),
    ("paper", "pricing", {"neighbours": 1, "bits": 8}),
    ("strong", "pricing", {"utility": "max-min", "max_rounds": 6}),
    ("paper", "parallel-pricing", {}),
    ("strong", "parallel-pricing", {"utility": "harmonic", "max_rounds": 6}),
    ("strong", "parallel-pricing", {"utility": "max-min", "max_rounds": 8}),
    ("paper", "parallel-pricing", {"neighbours": 1, "starts": 2, "max_rounds": 2}),
    ("paper", "central", {"max_rounds": 2}),
    ("paper", "exchange", {"max_rounds": 1}),
    ("paper", "mrt", {}),
    ("paper", LEAKAGE, {}),
]
LONGEST_S = 3000


class Hang(AssertionError):
    pass


@cache
def setting(case, on_loss="stop"):
    kind, algorithm, options = CASES[case]
    scenario = {
        "paper": lambda: paper_network(3, 3, seed=case),
        "strong": lambda: paper_network(3, 3, seed=case, snr_db=25, eta=1.0),
        "tied": tied_network,
    }[kind]()
    options = {"max_rounds": 3, "deadline": 60, "solve_cost_ms": 5, "on_loss": on_loss} | options
    job, rows, custom = prepare(scenario, algorithm, None, options)
    return scenario, job, rows, custom


@cache
def undisturbed(case):
    """The result of a run with no faults, and how many effects each node had in it."""
    network = ChaoticNetwork(*setting(case)[1:], random.Random(0))
    return summarise(network.run().record), network.effects


class ChaoticNetwork(MemoryNetwork):
    """Delays, reorders, duplicates and drops frames, and kills roles between any two effects."""

    def __init__(self, job, rows, custom, draw):
        super().__init__(job, rows, custom)
        self.draw = draw
        self.drop = self.duplicate = self.longest_delay = 0.0
        self.deaths = {}  # by node: after how many effects it dies, and for how long
        self.interrupt_after = None
        self.effects = dict.fromkeys(self.nodes, 0)
        self.disks, self.remains = {}, {}
        self.restarts = 0

    def boot(self, node, saved=None):
        super().boot(node, saved)
        if node in self.machines:
            self.at(self.now + self.draw.random(), self.tick, node, self.machines[node])

    def tick(self, node, machine):
        if self.now > LONGEST_S:
            raise Hang(f"still running after {LONGEST_S} simulated seconds")
        if self.machines.get(node) is machine:
            self.at(self.now + 0.55, self.tick, node, machine)
            self.apply(node, machine.tick(self.now))

    def awaits_coordinator(self):
        return self.coordinator.record is None and self.coordinator.ending is None

    def apply(self, node, effects):
        # Once the coordinator holds the result, its death would be that of a finished run.
        mortal = node != COORDINATOR or self.coordinator.record is None
        for effect in effects:
            deaths = self.deaths.get(node)
            if mortal and deaths and self.effects[node] >= deaths[0][0]:
                away = deaths.pop(0)[1]
                del self.machines[node]
                if away is not None:
                    self.at(self.now + away, self.restart, node)
                return
            self.effects[node] += 1
            super().apply(node, [effect])
        if self.interrupt_after is not None and self.effects[COORDINATOR] >= self.interrupt_after:
            self.interrupt_after = None
            self.at(self.now, self.interrupt)

    def interrupt(self):
        if COORDINATOR in self.machines:
            self.apply(COORDINATOR, self.coordinator.interrupt(self.now))

    def restart(self, node):
        self.restarts += 1
        self.boot(node, storage.loads(self.disks[node]) if node in self.disks else None)

    def save(self, node):
        if self.deaths.get(node):
            self.disks[node] = storage.dumps(self.machines[node].saved())
        if node >= 0:
            self.remains[node] = self.machines[node].remains()

    def carry(self, origin, send):
        copies = (self.draw.random() >= self.drop) + (self.draw.random() < self.duplicate)
        for _ in range(copies):
            delay = self.longest_delay * self.draw.random() ** 3
            self.at(send.due + delay, self.deliver, origin, send)


def check(seed):
    """Run one schedule and assert all that must hold. Returns its kind, and the network."""
    draw = random.Random(seed)
    case = draw.randrange(len(CASES))
    kind = draw.choices(["recover", "lose", "hold", "interrupt"], [7, 1, 1, 1])[0]
    scenario, job, rows, custom = setting(case, "hold" if kind == "hold" else "stop")
    calm, effects = undisturbed(case)
    network = ChaoticNetwork(job, rows, custom, draw)
    network.drop, network.duplicate = (draw.choice([0, 0.05, 0.25]) for _ in range(2))
    network.longest_delay = draw.choice([0.001, 0.1, 3.0])
    for node in draw.choices(network.nodes, k=draw.randrange(4)):
        death = (draw.randrange(effects[node]), draw.uniform(0, 5))
        network.deaths[node] = sorted([*network.deaths.get(node, []), death])
    if kind in ("lose", "hold"):
        victim = draw.randrange(job.stations)
        network.deaths[victim] = [(draw.randrange(effects[victim]), None)]
    if kind == "interrupt":
        network.interrupt_after = draw.randrange(effects[COORDINATOR])
    machine = network.run()
    result = machine.record and summarise(machine.record)
    if kind == "recover":
        assert machine.ending is None, machine.ending
        assert np.array_equal(result.beams, calm.beams), "the beams differ"
        assert np.array_equal(result.rates, calm.rates), "the rates differ"
        assert np.array_equal(result.history, calm.history), "the history differs"
        assert result.traffic.values == calm.traffic.values, "the count of values differs"
        assert result.hops == calm.hops, "the count of hops differs"
    if kind in ("lose", "hold") and machine.ending and machine.sequencer:
        assert machine.ending.lost == victim, machine.ending
    if result and machine.sequencer.answer:
        beams = result.beams.copy()
        for k in np.flatnonzero(np.isnan(beams).any(axis=1)):
            beams[k] = network.remains[k]["beams"][machine.sequencer.checkpoint(k)]
        assert (result.rates <= true_rates(scenario, beams) * (1 + 1e-9)).all(), "overstated rate"
    elif result:
        assert not result.rates.any(), "a rate was promised before any was known"
    return kind, network
