"""Hub pricing with time slots: a station's rounds. The maths is in `cobeam_maths.hub`.

Cross gains are rounded up to 16 bits, and a link over 138 dB above the noise is refused. The result
leaves out any slot that gives no user 0.1% of its rate. Slots help even under the sum utility,
where they act as different starts. A start from another method can end lower than none.
"""

from collections.abc import Callable

import numpy as np

from cobeam_maths.draws import Problems
from cobeam_maths.hub import steering, wire
from cobeam_maths.hub.steering import FirstReport, Gains, Station
from cobeam_maths.hub.timetable import timetable_of
from cobeam_maths.interface import Hub, HubMethod, HubProblem, Packet, State, StationProblem
from cobeam_maths.lockstep import BuiltIn
from cobeam_maths.slots import Outcome, Transmission


class HubPricing(BuiltIn, HubMethod):
    """A station's state holds the `directions` of every round, with MRT's as round 0, as the hub
    may choose any of them. `cross` says which links matter in each slot, and `station` is the rest
    of a `Station`, after its row.
    """

    def prepare(self, row: np.ndarray) -> np.ndarray:
        return steering.pack(row)

    def respond(self, known: StationProblem, state: State, answer: bytes) -> tuple[State, Packet]:
        if not known.network.user_counts[known.station]:
            return state, Packet(b"", 0)
        if not answer:
            return self._open(known)
        station, cross = Station(known.row, *state["station"]), state["cross"]
        kind, reader = answer[:1], wire.Reader(answer, 1)
        if kind == wire.CLOSING:
            return state, _close(known, station, state["directions"], reader)
        if kind == wire.LINKS_AND_WEIGHTS:
            cross = reader.take_bits(*cross.shape)
        found, gains = station.respond(cross, reader.take(wire.CODE))
        state = state | {"cross": cross, "directions": [*state["directions"], found]}
        count = gains.own.size + gains.cross.size
        return state, Packet(_gain_bytes(gains), count, lambda: _numbers(gains))

    def adopt(self, known: StationProblem, state: State, choice: bytes) -> list[Transmission]:
        records = np.frombuffer(choice, wire.CHOSEN)
        return transmissions(known, records, lambda number, slot: state["directions"][number][slot])

    def hub(self, problem: HubProblem) -> Hub:
        from cobeam_maths.hub.server import PricingHub

        return PricingHub(problem, self.settings)

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        from cobeam_maths.hub import batch

        return batch.Batch(problems, self.settings).solve()

    def _open(self, known: StationProblem) -> tuple[State, Packet]:
        timetable = timetable_of(known.network, self.settings.slots, self.settings.seed)
        given = steering.longest_first(known.given)
        opened = steering.open_station(known.row, known.station, timetable, given, known.limit)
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
        state = {"station": opened.station[1:], "cross": opened.cross, "directions": found}
        return state, Packet(data, report.values, lambda: _first_numbers(report))


def transmissions(
    known: StationProblem, records: np.ndarray, direction: Callable[[int, int], np.ndarray]
) -> list[Transmission]:
    """From the hub's CHOSEN records, and the `direction` of each round and slot that has power."""
    sent, silence = [], np.zeros(known.row.shape[-1], complex)
    for number, slot, user, in_turn, share, power, rate in records.tolist():
        beam = direction(number, slot) if power > 0 else silence
        sent.append(Transmission(share, user, beam * np.sqrt(power), rate, in_turn))
    return sent


def _close(
    known: StationProblem, station: Station, found: list[np.ndarray], reader: wire.Reader
) -> Packet:
    assert known.mean is not None
    wanted = reader.take(wire.ORIGIN, reader.take_count())
    cross = reader.take_bits(len(known.row), len(wanted))
    turns = known.network.users_of(known.station).searchsorted(wanted["user"])
    beams = np.array([*found[0], *(found[number][slot] for number, slot, _ in wanted.tolist())])
    gains = np.concatenate(station.measure_rays(known.mean, turns, cross, beams))
    return Packet(gains.tobytes(), gains.size, lambda: [gains])


def _gain_bytes(gains: Gains) -> bytes:
    return wire.to_bytes(gains.own, wire.REAL) + gains.cross.tobytes()


def _numbers(gains: Gains) -> list[np.ndarray]:
    return [gains.own, wire.decode(gains.cross)]


def _first_numbers(report: FirstReport) -> list[np.ndarray]:
    given = report.given_users, report.given_powers
    return [report.alone, *given, wire.decode(report.mrt_cross), *_numbers(report.gains)]
