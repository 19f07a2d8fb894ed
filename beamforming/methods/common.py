"""What several built-in methods share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from beamforming import lockstep
from beamforming.draws import Problems
from beamforming.interface import Method
from beamforming.outcome import Outcome


@dataclass(frozen=True)
class BuiltIn(Method):
    """A method of the registry. Its acts also take turns with a leading axis of draws."""

    settings: Any = None
    """The run's `Settings`."""
    antennas: Sequence[int] = ()
    """At each station."""

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        """What the stations would find on each draw, and the values that they would send."""
        return lockstep.play(self, problems, self.settings)


class SelfScored(BuiltIn):
    """A built-in method that works out each rate itself and leaves it in `state["rate"]`.

    No gains are exchanged for it, so that its traffic is just what the scheme needs.
    Users' methods are never trusted in this way.
    """
