"""Hub pricing on many draws at once, with no messages: for sweeps and for a control centre."""

from collections.abc import Sequence

import numpy as np

from cobeam_base.stop import Stop
from cobeam_maths.draws import Problems
from cobeam_maths.hub import steering, wire
from cobeam_maths.hub.planner import Planner
from cobeam_maths.hub.pool import HubSettings, Pool
from cobeam_maths.hub.steering import Station
from cobeam_maths.interface import RunSettings
from cobeam_maths.slots import Outcome, transmissions
from cobeam_maths.utility import mean_rate


class Batch:
    """Making one plays the stations' first round."""

    def __init__(self, problems: Problems, run: RunSettings) -> None:
        self.problems, self.network = problems, problems.network
        self.settings = HubSettings(self.network, run, problems.outage, problems.mean is not None)
        self.timetable = self.settings.timetable
        self.opened = {k: self._open(k) for k in self.timetable.busy}
        self.directions: list[list[np.ndarray]] = [[] for _ in problems.Q]
        """By draw and round, (slots, Nt, K). Round 0 holds MRT's."""
        self.rates: list[list[np.ndarray]] = [[] for _ in problems.Q]
        self.values = [sum(each.report.values for each in self.opened.values())]
        """Sent by the end of each round, by a draw that was still going."""

    def solve(self) -> list[Outcome]:
        """What a run of `hub` gives on each draw, and the values that it sends."""
        problems, draws, outcomes = self.problems, np.arange(len(self.rates)), {}
        reports, mrt, directions, stations, _ = zip(*self.opened.values(), strict=True)
        places = np.arange(self.timetable.most_users)
        self._keep(draws, [each.take(places, 1, mode="clip") for each in mrt])
        self._keep(draws, directions)
        first = steering.stack_first_reports(reports, self.timetable)
        weights, rest_share = problems.weights, problems.rest_share
        planner = Planner.from_first_reports(self.settings, weights, first, rest_share)
        while True:
            finished, converged = planner.finished, planner.converged
            for draw, rates in zip(draws.tolist(), planner.pool.promised(), strict=True):
                self.rates[draw].append(rates)
            for place in np.flatnonzero(finished).tolist():
                draw, pool = int(draws[place]), planner.pool.take(np.array([place]))
                outcomes[draw] = self._outcome(draw, pool, bool(converged[place]))
            if finished.all():
                return [outcomes[draw] for draw in sorted(outcomes)]
            if finished.any():
                stations = tuple(each.take(~finished) for each in stations)
                planner, draws = planner.take(~finished), draws[~finished]
            self._round(planner, stations, draws)

    def _open(self, k: int) -> steering.FirstRound:
        row = steering.pack(self.problems.Q[:, self.network.links_from(k)])
        given = steering.longest_first(transmissions(self.problems.given, k, row.shape[-1]))
        limit = float(self.problems.antenna_limits[k])
        return steering.open_station(row, k, self.timetable, given, limit)

    def _round(self, planner: Planner, stations: Sequence[Station], draws: np.ndarray) -> None:
        layout, answers = planner.layout, []
        for k, station in zip(self.opened, stations, strict=True):
            weights = planner.answer[:, layout.ends[k] : layout.ends[k + 1]]
            answers.append(station.respond(layout.cross[self.network.links_from(k)], weights))
        directions, gains = zip(*answers, strict=True)
        self._keep(draws, directions)
        sent = 2 * len(layout.link) + len(stations) * len(layout.users)
        self.values.append(self.values[-1] + sent)
        planner.advance(steering.stack_gains(gains, self.timetable))

    def _keep(self, draws: np.ndarray, directions: Sequence[np.ndarray]) -> None:
        for draw, each in zip(draws.tolist(), self.timetable.by_station(directions), strict=True):
            self.directions[draw].append(each)

    def _directions(self, draw: int, origin: np.ndarray) -> np.ndarray:
        """(C, K, Nt)."""
        found = [self.directions[draw][number][slot].T for number, slot in origin.tolist()]
        return np.array(found)

    def _close(self, draw: int, pool: Pool, mean: np.ndarray) -> int:
        """The closing round. Returns the values that it sends."""
        layout, parts = pool.shortlist(), []
        chosen = self._directions(draw, pool.entries.origin[0])
        for k, opened in self.opened.items():
            row = self.network.links_from(k)
            turns = self.network.users_of(k).searchsorted(layout.users[:, k])
            beams, station = np.vstack([opened.mrt[draw], chosen[:, k]]), opened.station.take(draw)
            parts.append(station.measure_rays(mean[row], turns, layout.cross[row], beams))
        gains = steering.stack_ray_gains(parts, self.timetable)
        pool.rate_exactly(layout, gains, self.problems.rest_share[draw])
        return layout.users.size + sum(each.size for part in parts for each in part)

    def _outcome(self, draw: int, pool: Pool, converged: bool) -> Outcome:
        rates, values = self.rates[draw], list(self.values)
        if (mean := self.problems.mean) is not None:
            values.append(values[-1] + self._close(draw, pool, mean[draw]))
            rates.append(pool.promised()[0])
        chosen = pool.choice()
        slots = chosen.slots(self._directions(draw, chosen.origin))
        history = mean_rate(np.array(rates), pool.weights, self.settings.beta).tolist()
        return Outcome(
            rates=rates[-1],
            utility=history[-1],
            history=history,
            rate_history=np.array(rates).tolist(),
            stop=Stop.CONVERGED if converged else Stop.MAX_ROUNDS,
            turns=len(self.values) * len(self.opened),
            values=values[-1] + wire.CHOSEN_VALUES * chosen.users.size,
            values_history=values,
            slots=slots,
        )
