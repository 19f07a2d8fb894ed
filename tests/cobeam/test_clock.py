"""What the simulated clock charges, and what a comparison makes of times and backhauls."""

import time
from dataclasses import replace

import pytest
from networks import paper_network

import cobeam
from cobeam.comparing.comparison import Comparison, decision_of

K = 3
FIXED = {"in_process": True, "solve_cost_ms": 100, "tolerance": 0, "max_rounds": 4}


def steps(algorithm):
    seconds = cobeam.run(paper_network(K), algorithm=algorithm, **FIXED).seconds
    return round(seconds.computing / 0.1)


def test_waiting_for_the_processor_is_not_charged():
    class Waits(cobeam.Method):
        def schedule(self, stations):
            return cobeam.Schedule(opening=[cobeam.Phase(self.wait, movers=[0])])

        def wait(self, turn):
            time.sleep(0.3)
            return cobeam.Move()

    assert cobeam.run(paper_network(2), algorithm=Waits, in_process=True).seconds.computing < 0.3


@pytest.mark.parametrize("algorithm", ["central", "central-pricing", "exchange"])
def test_a_centre_pays_for_each_step_of_each_station(algorithm):
    shipping = 2 if algorithm == "exchange" else 3  # to start, to upload and to adopt
    assert 4 * K < steps(algorithm) <= 4 * K + shipping


def test_a_hub_pays_for_each_station_and_its_centre_for_the_stations_too():
    rounds = 1 + 4  # with the opening
    assert steps("hub") == rounds * (1 + K)
    assert 2 * K * rounds < steps("central-hub") <= 2 * K * rounds + 3


def test_times_within_a_quarter_are_a_tie_which_bytes_decide():
    network = paper_network(4, 8)
    heavy, light = cobeam.compare(
        network, "pricing,central-pricing", in_process=True, utility="geometric"
    ).results
    assert light.traffic.wire_bytes < heavy.traffic.wire_bytes

    def pick(light_s):
        timed = [
            replace(result, seconds=replace(result.seconds, coordination=seconds))
            for result, seconds in ((heavy, 1.0), (light, light_s))
        ]
        return decision_of(Comparison(timed)).pick["scheme"]

    assert [pick(0.5), pick(1.24), pick(1.26)] == ["central-pricing", "central-pricing", "pricing"]
