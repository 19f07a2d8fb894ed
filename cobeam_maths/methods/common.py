"""What several built-in methods share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cobeam_maths import lockstep
from cobeam_maths.draws import Problems
from cobeam_maths.interface import Method, RunSettings
from cobeam_maths.outcome import Outcome
from cobeam_maths.utility import mean_rate


@dataclass(frozen=True)
class BuiltIn(Method):
    """A method of the registry. Its acts also take turns with a leading axis of draws."""

    settings: RunSettings = None  # type: ignore[assignment]
    """None only if the class is run as a user's method."""
    antennas: Sequence[int] = ()
    """At each station."""
    low_rank: bool = False
    """Covariances that are sent travel in low-rank form."""

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        """What the stations would find on each draw, and the values that they would send."""
        return lockstep.play(self, problems, self.settings)


class SelfScored(BuiltIn):
    """A built-in method that works out each rate itself and leaves it in `state["rate"]`.

    One that schedules users leaves `state["transmissions"]`, each a `Transmission` as a dict.
    No gains are exchanged for it, so that its traffic is just what the scheme needs.
    Users' methods are never trusted in this way.
    """


def rate_direct_rays(outcomes: list[Outcome], problems: Problems, beta: float) -> None:
    """If there are direct rays, put the exact Rician rates of each draw's beams in its outcome."""
    if problems.mean is None:
        return
    rates = problems.rician_rates(np.array([outcome.beams for outcome in outcomes]))
    means = mean_rate(rates, problems.weights, beta).tolist()
    for outcome, own, mean in zip(outcomes, rates, means, strict=True):
        outcome.rates, outcome.utility = own, mean
