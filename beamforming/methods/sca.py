"""Algorithm 2: stations take turns, and each broadcasts its K log gains after its turn."""

from beamforming import sca
from beamforming.interface import Move, Phase, Schedule, Turn
from beamforming.methods.common import BuiltIn, as_factor


class Sca(BuiltIn):
    def schedule(self, stations: int) -> Schedule:
        turns = [Phase(self.move, movers=[i], gains="table") for i in range(stations)]
        return Schedule(round=turns, extract=self.extract)

    def move(self, turn: Turn) -> Move:
        assert turn.table is not None
        factor, certified = sca.turn(
            turn.row,
            turn.station,
            as_factor(turn.beam),
            turn.table,
            turn.weights,
            turn.outage,
            turn.beta,
            self.settings.solver,
            self.settings.as_published,
        )
        return Move(beam=factor, certified=bool(certified))

    def extract(self, turn: Turn) -> Move:
        assert turn.table is not None
        beam = sca.extract(
            turn.row,
            turn.station,
            as_factor(turn.beam),
            turn.table,
            turn.weights,
            turn.outage,
            self.settings.beta,
            turn.seed,
        )
        return Move(beam=beam)
