"""Hub pricing with time slots: a station's rounds. The maths is in `cobeam_maths.hub`.

Cross gains are rounded up to 16 bits, and a link over 138 dB above the noise is refused. The result
leaves out any slot that gives no user 0.1% of its rate. Slots help even under the sum utility,
where they act as different starts. A start from another method can end lower than none.
"""

from typing import Any

import numpy as np

from cobeam_maths.draws import Problems
from cobeam_maths.hub import steering, wire
from cobeam_maths.hub.steering import Gains, OwnUsers
from cobeam_maths.hub.timetable import timetable_of
from cobeam_maths.interface import Hub, HubMethod, HubProblem, Packet, Turn
from cobeam_maths.lockstep import BuiltIn
from cobeam_maths.slots import Outcome, Transmission


class HubPricing(BuiltIn, HubMethod):
    """A station's state holds the `directions` of every round, with MRT's as round 0, as the hub
    may choose any of them. `served` and `cross` say which links matter in each slot.
    """

    def prepare(self, row: np.ndarray) -> np.ndarray:
        return steering.pack(row)

    def respond(self, turn: Turn, answer: bytes) -> tuple[dict[str, Any], Packet]:
        if not answer:
            return self._open(turn)
        state, kind, reader = turn.state, answer[:1], wire.Reader(answer, 1)
        if not state:  # it has no user
            return state, Packet(b"", 0)
        if kind == wire.CLOSING:
            return state, self._close(turn, reader)
        cross = state["cross"]
        if kind == wire.LINKS_AND_WEIGHTS:
            cross = reader.take_bits(*cross.shape)
        served = OwnUsers(**state["served"])
        found, gains = steering.respond(
            turn.row, served, cross, reader.take(wire.CODE), turn.antenna_limit
        )
        state = state | {"cross": cross, "directions": [*state["directions"], found]}
        count = gains.own.size + gains.cross.size
        return state, Packet(_gain_bytes(gains), count, lambda: _numbers(gains))

    def adopt(self, turn: Turn, choice: bytes) -> list[Transmission]:
        sent = []
        records = np.frombuffer(choice, wire.CHOSEN).tolist()
        for number, slot, user, in_turn, share, power, rate in records:
            beam = np.zeros(turn.row.shape[-1], complex)
            if power > 0:
                beam = turn.state["directions"][number][slot] * np.sqrt(power)
            sent.append(Transmission(share, user, beam, rate, in_turn))
        return sent

    def hub(self, problem: HubProblem) -> Hub:
        from cobeam_maths.hub.server import PricingHub

        return PricingHub(problem, self.settings)

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        from cobeam_maths.hub import batch

        return batch.Batch(problems, self.settings).solve()

    def _open(self, turn: Turn) -> tuple[dict[str, Any], Packet]:
        timetable = timetable_of(turn.network, self.settings.slots, self.settings.seed)
        if not timetable.counts[turn.station]:
            return {}, Packet(b"", 0)
        given = steering.longest_first(turn.given)
        users = np.array([each.user for each in given], int)
        beams = np.array([each.beam for each in given], complex).reshape(-1, turn.row.shape[-1])
        opened = steering.open_station(
            turn.row, turn.station, timetable, users, beams, turn.antenna_limit
        )
        report = opened.report
        data = (
            wire.to_bytes(len(given), wire.COUNT)
            + wire.to_bytes(report.alone, wire.REAL)
            + wire.to_bytes(report.given_powers, wire.REAL)
            + wire.to_bytes(report.given_users, wire.USER)
            + report.mrt_cross.tobytes()
            + _gain_bytes(report.gains)
        )
        found = [opened.mrt, opened.directions]
        state = {"served": opened.served._asdict(), "cross": opened.cross, "directions": found}
        leaked = wire.decode(report.mrt_cross)
        return state, Packet(
            data, report.values, lambda: [*report[1:-1], leaked, *_numbers(report.gains)]
        )

    def _close(self, turn: Turn, reader: wire.Reader) -> Packet:
        assert turn.mean is not None
        wanted = reader.take(wire.ORIGIN, int(reader.take(wire.COUNT, 1)[0]))
        cross, found = reader.take_bits(len(turn.row), len(wanted)), turn.state["directions"]
        users = np.concatenate([turn.network.users_of(turn.station), wanted["user"]])
        beams = np.array([*found[0], *(found[number][slot] for number, slot, _ in wanted.tolist())])
        gains = steering.measure_rays(
            turn.row, turn.mean, turn.users.searchsorted(users), cross, beams
        )
        return Packet(gains.tobytes(), gains.size, lambda: [gains])


def _gain_bytes(gains: Gains) -> bytes:
    return wire.to_bytes(gains.own, wire.REAL) + gains.cross.tobytes()


def _numbers(gains: Gains) -> list[np.ndarray]:
    return [gains.own, wire.decode(gains.cross)]
