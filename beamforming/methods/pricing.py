"""Interference pricing: a station hears what its leakage costs, and answers with its gains."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from beamforming import pricing
from beamforming.interface import Move, Phase, Schedule, Turn
from beamforming.methods.common import BuiltIn, as_factor
from beamforming.outage import rayleigh


def quote(turn: Turn) -> Move:
    """Tell each receiver the logarithm of its price."""
    if not turn.to:
        return Move()
    me = turn.station
    prices = pricing.log_prices(turn.column, me, turn.weights[me], turn.outage[me], turn.beta)
    return Move(send={i: prices[i] for i in turn.to})


def answer(turn: Turn) -> Move:
    """Choose the beam that best trades the station's own rate against the prices heard."""
    me = turn.station
    links = sorted([*turn.heard, me])
    prices = np.array([0.0 if j == me else turn.heard[j][0] for j in links])
    factor, certified = pricing.turn(
        turn.row[links],
        links.index(me),
        as_factor(turn.beam),
        turn.column,
        me,
        prices,
        turn.weights[me],
        turn.outage[me],
        turn.beta,
        turn.caution,
    )
    return Move(beam=factor, certified=bool(certified))


def answer_and_quote(turn: Turn) -> Move:
    """Answer, and price the next mover in the same message that carries its gain."""
    move = answer(turn)
    me = turn.station
    column = turn.column.copy()
    column[me] = rayleigh.gains(turn.row[me : me + 1], np.asarray(move.beam))[0]
    return replace(move, send=quote(replace(turn, column=column)).send)


@dataclass(frozen=True, slots=True)
class _AllBut(Collection[int]):
    """Every station but two, without listing them: K phases of K movers would be quadratic."""

    stations: int
    left_out: tuple[int, int]

    def __contains__(self, station: object) -> bool:
        return station in range(self.stations) and station not in self.left_out

    def __iter__(self) -> Iterator[int]:
        return (i for i in range(self.stations) if i not in self.left_out)

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Pricing(BuiltIn):
    """One station at a time: K − 1 prices in, K − 1 gains out."""

    def schedule(self, stations: int) -> Schedule:
        phases = []
        for i in range(stations):
            following = [i + 1] if i + 1 < stations else []
            phases.append(Phase(quote, _AllBut(stations, (i - 1, i)), to=[i], logs=True))
            phases.append(Phase(answer_and_quote, [i], to=following, gains="column", logs=True))
        return Schedule(round=phases, guard="damp", local=True)


class ParallelPricing(BuiltIn):
    """All stations answer at once. They do not wait for the verdict, so a round is two hops."""

    def schedule(self, stations: int) -> Schedule:
        prices = Phase(quote, to="all", logs=True)
        return Schedule(
            opening=[prices],
            round=[Phase(answer, gains="column"), prices],
            guard="thin",
            ahead=1,
            local=True,
        )
