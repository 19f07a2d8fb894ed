"""What several built-in methods share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from beamforming.interface import Method


@dataclass(frozen=True)
class BuiltIn(Method):
    """A method of the registry."""

    settings: Any = None
    """The run's `Settings`."""
    antennas: Sequence[int] = ()
    """At each station."""


class SelfScored(BuiltIn):
    """A built-in method that works out each rate itself and leaves it in `state["rate"]`.

    No gains are exchanged for it, so that its traffic is just what the scheme needs.
    Users' methods are never trusted in this way.
    """


def as_factor(beam: np.ndarray) -> np.ndarray:
    """A beam (Nt,) or factor (Nt, r) as a factor."""
    return beam.reshape(len(beam), -1)
