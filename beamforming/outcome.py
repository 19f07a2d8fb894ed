"""The plain end of one run, whichever driver played it."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Outcome:
    """One network's result. Rates are in bit/s/Hz, and beams in units of √power."""

    beams: np.ndarray
    """(K, Nt)."""
    rates: np.ndarray
    """Each user's rate under those beams."""
    utility: float
    history: list[float]
    """The utility after each round of the best start, before any rank-one extraction."""
    rate_history: np.ndarray | None = None
    """(rounds + 1, K): the rates behind `history`, where the driver keeps them."""
    rounds: int = 0
    stop: str = "converged"
    turns: int = 0
    """Solves, over all starts."""
    uncertified: int = 0
    drift: float = 0.0
    """The largest change of ln(1 + T) in the last accepted round."""
    values: int = 0
    """Real values sent, over all starts."""
    values_history: list[int] = field(default_factory=list)
    """How many of them had been sent by each entry of `history`."""
    history_is_estimate: bool = False
    """Some of `history` comes from a relaxation or from inexact gains, not from beam vectors."""
    failure: str | None = None
