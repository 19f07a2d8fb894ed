"""The scenario that commands use when they are given none."""

from scenarios.opening import generate
from scenarios.scenario import Scenario


def example() -> Scenario:
    """The paper's random model at its defaults: four cells, 8 antennas, 10 dB, η = 0.4."""
    return generate("random", name="four-cell example")


def demo() -> Scenario:
    """The network of `make demo` and `docker compose up`, on which beams serve every user well."""
    return generate("uma", rings=0, name="three urban cells")
