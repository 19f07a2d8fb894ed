"""How a solve went and what it gave, whichever driver played it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from cobeam_base.stop import Stop
from cobeam_maths.network import NOBODY, Network
from cobeam_maths.slots import Slot, user_rates
from cobeam_maths.utility import mean_rate


@dataclass(slots=True)
class Convergence:
    """How a solve went. It is plain data, so that a node can send it and save it."""

    history: list[float]
    """The utility at the start and after each round, before any rank-one extraction."""
    stop: Stop = Stop.CONVERGED
    turns: int = 0
    """Convex problems solved, over all starts."""
    uncertified: int = 0
    drift: float = 0.0
    """The largest change of ln(1 + T) in the last accepted round."""
    history_is_estimate: bool = False
    """Some of `history` comes from a relaxation or from inexact gains, not from beam vectors."""
    rate_history: list[list[float]] = field(default_factory=list)
    """The users' rates behind `history`, where the driver keeps them."""
    below_start: float = 0.0
    """The share by which the rounds ended below their start, whose beams are then returned."""

    def __post_init__(self) -> None:
        self.stop = Stop(self.stop)

    @property
    def rounds(self) -> int:
        return len(self.history) - 1

    def convergence(self) -> dict[str, Any]:
        """The fields above, as keywords."""
        return {each.name: getattr(self, each.name) for each in fields(Convergence)}


@dataclass
class _Answer:
    beams: np.ndarray
    """(K, Nt), in units of √power: those of the largest slot."""
    rates: np.ndarray
    """(J,), in bit/s/Hz, averaged over the time."""
    utility: float


@dataclass
class Outcome(Convergence, _Answer):
    """One network's beams, rates and utility, and how its best start went."""

    slots: list[Slot] = field(default_factory=list)
    """All that is sent."""
    values: int = 0
    """Real values sent, over all starts."""
    values_history: list[int] = field(default_factory=list)
    """How many of them had been sent by each entry of `history`."""
    failure: str | None = None


def joined(parts: Sequence[Outcome], network: Network, weights: np.ndarray, beta: float) -> Outcome:
    """The whole network's outcome, from those of its equal slots, solved one after another.

    A part has one user a station. weights: (J,), and 0 for a user who is left out. Each entry of
    the history counts earlier slots at their end, and later ones at their start.
    """
    share = 1 / len(parts)
    slots = [
        Slot(share, network.users_in_slot(number), part.beams, part.rates)
        for number, part in enumerate(parts)
    ]
    if network.is_one_to_one:
        return replace(parts[0], slots=slots)
    rate_history, values_history, sent = [np.zeros(network.users)], parts[0].values_history[:1], 0
    for slot, part in zip(slots, parts, strict=True):
        by_station = np.atleast_2d(part.rate_history or part.rates)
        by_user = np.zeros((len(by_station), network.users))
        by_user[:, slot.users[slot.users != NOBODY]] = share * by_station[:, slot.users != NOBODY]
        rate_history = [*(rate_history + by_user[0]), *(rate_history[-1] + by_user[1:])]
        values_history += [sent + values for values in part.values_history[1 : len(by_user)]]
        sent += part.values
    if len(values_history) == 1:  # with no rounds, the one entry is the answer itself
        values_history = [sent]
    rates = user_rates(slots, network.users)
    return Outcome(
        beams=parts[0].beams,
        rates=rates,
        utility=float(mean_rate(rates, weights, beta)),
        history=mean_rate(rate_history, weights, beta).tolist(),
        rate_history=np.array(rate_history).tolist(),
        stop=next((part.stop for part in parts if part.stop != Stop.CONVERGED), Stop.CONVERGED),
        turns=sum(part.turns for part in parts),
        uncertified=sum(part.uncertified for part in parts),
        drift=max(part.drift for part in parts),
        below_start=share * sum(part.below_start for part in parts),
        values=sent,
        values_history=values_history,
        history_is_estimate=any(part.history_is_estimate for part in parts),
        failure=next((part.failure for part in parts if part.failure), None),
        slots=slots,
    )
