"""The scenario that commands use when they are given none."""

from dataclasses import replace

from scenarios.generators.random import random_scenario
from scenarios.scenario import Scenario


def example() -> Scenario:
    """Four cells of the paper's random model: 8 antennas, 10 dB, η = 0.4."""
    scenario = random_scenario(stations=4, antennas=8, snr_db=10, eta=0.4, seed=0)
    return replace(scenario, name="four-cell example")
