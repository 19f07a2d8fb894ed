"""What an answer rests on, and what is true of it but surprising. Caveats are users' warnings."""

from typing import Literal

import msgspec

Basis = Literal["model", "samples", "unsettled"]
BASES: dict[Basis, str] = {
    "model": "the rates hold if the covariances are the true ones",
    "samples": "the rates are for the paths as they were sampled; check them on later samples",
    "unsettled": "the rates are estimates, not promises; cobeam track adapts them",
}
"""What rates rest on, from the firmest to the weakest."""


class Caveat(msgspec.Struct, frozen=True):
    """One warning. Programs look at its code and nodes, and never at its text."""

    code: str
    """The kind of warning, such as `user-switched-off`."""
    text: str
    nodes: tuple[int, ...] = ()
    """The stations or users that it speaks of."""


UNSETTLED = Caveat(
    "unsettled",
    "the rates are estimates, not promises: a direct link's covariance has not settled, as its "
    "samples are few or its paths change. cobeam track adapts the rates to such channels.",
)
