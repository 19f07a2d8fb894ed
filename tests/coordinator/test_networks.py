"""Whole runs with several users a station, listed links, direct rays and a hub."""

import random
from dataclasses import replace

import chaos
import numpy as np
import pytest
from networks import city_network, slot_rates, true_rates

import cobeam
from cobeam.results.summary import summarise
from cobeam.running.recovery import recover_lost_beams
from cobeam.running.run import prepare
from protocol import messages as m
from protocol.nodes import COORDINATOR
from protocol.runtime.effects import Solve

SERVING = [0, 0, 1, 2, 2, 2, 4]  # station 3 has no user


def in_memory(scenario, algorithm, **options):
    options = {"utility": "geometric", "solve_cost_ms": 1} | options
    return cobeam.run(scenario, algorithm=algorithm, in_process=True, **options)


class Tapped(chaos.ChaoticNetwork):
    def __init__(self, scenario, algorithm, **options):
        super().__init__(*prepare(scenario, algorithm, None, options), random.Random(0))
        self.sent = []

    def carry(self, origin, send):
        self.sent.append((origin.node, send.to, m.decode(send.frame)))
        super().carry(origin, send)


@pytest.mark.parametrize("algorithm", ["sca", "pricing", "central", chaos.LEAKAGE])
def test_each_equal_slot_is_an_ordinary_run(algorithm):
    scenario = city_network(SERVING)
    result = in_memory(scenario, algorithm, max_rounds=3)
    assert [slot.users.tolist() for slot in result.slots] == [
        [0, 2, 3, -1, 6],
        [1, 2, 4, -1, 6],
        [0, 2, 5, -1, 6],
    ]
    for slot in result.slots:
        Q = scenario.Q[:, slot.users] * (slot.users >= 0)[:, None, None]
        alone = in_memory(cobeam.Scenario(Q, noise=1.2), algorithm, max_rounds=3)
        assert slot.share == pytest.approx(1 / 3)
        assert slot.rates == pytest.approx(alone.rates, rel=1e-6)
    assert result.rounds == 3 and len(result.costs["values"]) == 4
    assert result.rates[2] == pytest.approx(np.mean([slot.rates[1] for slot in result.slots]))


@pytest.mark.parametrize("algorithm", ["pricing", "parallel-pricing", "mrt"])
def test_stations_talk_only_along_listed_links(algorithm):
    network = Tapped(city_network(list(range(7)), rays=True), algorithm, max_rounds=3)
    network.run()
    between = {(to - node) % 7 for node, to, one in network.sent if isinstance(one, m.Data)}
    assert between <= {1, 6} and between
    welcomes = [one for _, _, one in network.sent if isinstance(one, m.Welcome)]
    assert {len(welcome.addresses) for welcome in welcomes} == {2}


def test_under_a_hub_a_round_is_two_hops_on_one_connection():
    network = Tapped(city_network(SERVING), "hub", utility="geometric")
    record = network.run().record
    assert all(COORDINATOR in (node, to) for node, to, _ in network.sent)
    assert record.hops == 2 * len(record.blocks) + 1 and len(record.blocks) > 2


@pytest.mark.parametrize("algorithm", ["sca", "parallel-pricing", "central", "tdma", "hub"])
def test_direct_rays_are_rated_exactly(algorithm):
    scenario = city_network([0, 1, 1, 2], rays=True)
    result = in_memory(scenario, algorithm, max_rounds=4)
    for slot in result.slots:
        exact = slot_rates(scenario, slot)
        assert (slot.rates <= exact * (1 + 1e-6)).all()
        assert slot.rates == pytest.approx(exact, rel=3e-3)
    assert result.utility > in_memory(scenario, algorithm, max_rounds=4, fading="rayleigh").utility


def test_a_run_cut_short_before_the_rays_are_rated_promises_the_cautious_rates():
    scenario = city_network([0, 1, 2], rays=True)
    network = Tapped(scenario, "pricing", tolerance=0)
    network.interrupt_after = 30
    record = network.run().record
    cautious = replace(scenario, mean=None, outage=0.1 / 1.1)
    assert record.cautious and record.outcome.rounds > 0
    assert record.outcome.rates == pytest.approx(true_rates(cautious, record.outcome.beams))


@pytest.mark.parametrize("algorithm", ["hub", "sketch", "parallel-pricing"])
def test_real_processes_give_what_memory_gives(algorithm):
    scenario = city_network([0, 1, 1], rays=True)
    options = {"algorithm": algorithm, "utility": "geometric", "max_rounds": 4}
    real, simulated = (cobeam.run(scenario, in_process=flag, **options) for flag in (False, True))
    chaos.assert_same(real, simulated)
    assert real.traffic.bytes == simulated.traffic.bytes


@pytest.mark.parametrize("rays", [False, True])
def test_a_run_that_goes_on_without_a_station_leaves_its_unserved_user_out(rays):
    scenario = city_network([0, 0, 1, 1, 2, 2], rays=rays)
    options = {"utility": "geometric", "on_loss": "hold", "max_rounds": 4, "tolerance": 0}
    network = Tapped(scenario, "sca", **options)
    network.deaths[1] = [(25, None)]
    record = network.run().record
    checkpoints = {1: network.checkpoints[1]}
    outcome = recover_lost_beams(
        record, scenario, [scenario.row(k) for k in range(3)], checkpoints
    ).outcome
    assert record.lost == [1] and not record.ending and outcome.rates[3] == 0
    assert record.outcome.utility > 0
    assert outcome.utility == pytest.approx(np.exp(np.log(np.delete(outcome.rates, 3)).mean()))


@pytest.mark.parametrize(
    ("serving", "algorithm", "options"),
    [(SERVING, "mrt", {}), ([0, 1, 2], "hub", {"slots": 1, "max_rounds": 1})],
)
def test_a_coordinator_knows_tdma_without_the_scenario(serving, algorithm, options):
    """So a deployed run warns when it ends below TDMA, as a local one does."""
    scenario = city_network(serving, rays=True)
    deployed = summarise(Tapped(scenario, algorithm, **options).run().record)
    assert deployed.tdma_rates == pytest.approx(in_memory(scenario, "tdma").rates, rel=1e-6)


@pytest.mark.parametrize("block", [0, 1])
def test_a_station_lost_while_the_hub_works_is_silent_and_promised_nothing(block):
    """Block 1 is the last, so the hub never hears of that loss."""

    class Losing(Tapped):
        def apply(self, node, effects):
            super().apply(node, effects)
            tags = [effect.tag for effect in effects if isinstance(effect, Solve)]
            if node == COORDINATOR and (block, 0) in tags:
                self.kill(1, None)
                super().apply(node, self.coordinator.lose(self.now, 1, "it died"))

    scenario = city_network([0, 1, 1, 2])
    network = Losing(scenario, "hub", utility="geometric", on_loss="hold", max_rounds=1)
    result = summarise(network.run().record)
    assert result.rates[1:3].tolist() == [0, 0]
    assert result.utility == pytest.approx(np.sqrt(result.rates[0] * result.rates[3]))
    for slot in result.slots:
        assert not slot.beams[1].any()
        assert (slot.rates <= slot_rates(scenario, slot) * (1 + 1e-6)).all()
    assert "station 1: lost, and silent" in " ".join(result.warnings)
