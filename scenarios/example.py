"""The scenario that commands use when they are given none."""

from scenarios.opening import generate
from scenarios.scenario import Scenario


def example() -> Scenario:
    """The paper's random model at its defaults: four cells, 8 antennas, 10 dB, η = 0.4."""
    return generate("random", name="four-cell example")
