"""Hub pricing on many draws at once, with no messages: for sweeps and for a control centre."""

from collections.abc import Sequence

import numpy as np

from cobeam_base.stop import Stop
from cobeam_maths.draws import Problems
from cobeam_maths.hub import steering, wire
from cobeam_maths.hub.planner import HubSettings, Planner
from cobeam_maths.hub.pool import Pool, rate_exactly, shortlist
from cobeam_maths.hub.steering import FirstRound, OwnUsers
from cobeam_maths.interface import RunSettings
from cobeam_maths.slots import Outcome, Slot
from cobeam_maths.utility import mean_rate


class Batch:
    def __init__(self, problems: Problems, run: RunSettings) -> None:
        self.problems, self.network, self.Q = problems, problems.network, steering.pack(problems.Q)
        self.settings = HubSettings(self.network, run, problems.outage, problems.mean is not None)
        self.timetable = self.settings.timetable
        self.limits = problems.antenna_limits.tolist()
        self.rows = [self.network.links_from(k) for k in range(self.network.stations)]
        self.busy = np.flatnonzero(self.timetable.counts).tolist()
        self.directions: list[list[np.ndarray]] = [[] for _ in self.Q]
        """By draw and round, (slots, K, Nt). Round 0 holds MRT's."""
        self.rates: list[list[np.ndarray]] = [[] for _ in self.Q]
        self.values: list[int] = []
        """Sent by the end of each round, by a draw that was still going."""

    def solve(self) -> list[Outcome]:
        """What a run of `hub` gives on each draw, and the values that it sends."""
        problems, draws, outcomes = self.problems, np.arange(len(self.Q)), {}
        stations = self._open(steering.longest_first(problems.given))
        first = steering.stack_first_reports([each.report for each in stations], self.timetable)
        weights, rest_share = problems.weights, problems.rest_share
        planner = Planner.from_first_reports(self.settings, weights, first, rest_share)
        Q, served = self.Q, [each.served for each in stations]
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
                served = [each._replace(roots=each.roots[~finished]) for each in served]
                planner, draws, Q = planner.take(~finished), draws[~finished], Q[~finished]
            self._round(planner, Q, served, draws)

    def _open(self, start: Sequence[Slot]) -> list[FirstRound]:
        draws, stations, antennas = len(self.Q), self.network.stations, self.Q.shape[-1]
        users = np.array([slot.users for slot in start], int).reshape(-1, stations)
        beams = np.zeros((draws, len(start), stations, antennas), complex)
        for number, slot in enumerate(start):
            beams[:, number] = slot.beams
        opened = [
            steering.open_station(
                self.Q[:, row], k, self.timetable, users[:, k], beams[:, :, k], self.limits[k]
            )
            for k, row in enumerate(self.rows)
        ]
        mrt = np.zeros((draws, self.timetable.most_users, stations, antennas), complex)
        for k, each in enumerate(opened):
            mrt[:, : each.mrt.shape[1], k] = each.mrt
        self._keep(np.arange(draws), mrt)
        self._keep(np.arange(draws), np.stack([each.directions for each in opened], 2))
        self.values.append(sum(opened[k].report.values for k in self.busy))
        return opened

    def _round(
        self, planner: Planner, Q: np.ndarray, served: list[OwnUsers], draws: np.ndarray
    ) -> None:
        layout, answer = planner.layout, planner.iterate.answer
        found = np.zeros((len(Q), *layout.users.shape, Q.shape[-1]), complex)
        gains = steering.Gains(np.zeros(found.shape[:3]), np.empty_like(answer))
        for k in self.busy:
            row, links = self.rows[k], slice(layout.ends[k], layout.ends[k + 1])
            found[:, :, k], (gains.own[:, :, k], gains.cross[:, links]) = steering.respond(
                Q[:, row], served[k], layout.cross[row], answer[:, links], self.limits[k]
            )
        self._keep(draws, found)
        sent = 2 * answer.shape[1] + len(self.busy) * len(layout.users)
        self.values.append(self.values[-1] + sent)
        planner.advance(gains)

    def _keep(self, draws: np.ndarray, found: np.ndarray) -> None:
        for draw, each in zip(draws.tolist(), found, strict=True):
            self.directions[draw].append(each)

    def _directions(self, draw: int, origin: np.ndarray) -> np.ndarray:
        """(C, K, Nt)."""
        found = [self.directions[draw][number][slot] for number, slot in origin.tolist()]
        return np.array(found, complex).reshape(-1, *self.directions[draw][0].shape[1:])

    def _close(self, draw: int, pool: Pool, mean: np.ndarray) -> int:
        """The closing round. Returns the values that it sends."""
        layout = shortlist(pool)
        chosen, mrt = self._directions(draw, pool.entries.origin[0]), self.directions[draw][0]
        gains = [np.zeros((len(chosen), 2), wire.RAY_GAIN)] * len(self.rows)
        for k in self.busy:
            row, mine = self.rows[k], self.network.users_of(k)
            own = self.network.link_user[row].searchsorted(np.append(mine, layout.users[:, k]))
            beams = np.vstack([mrt[: len(mine), k], chosen[:, k]])
            gains[k] = steering.measure_rays(
                self.Q[draw, row], mean[row], own, layout.cross[row], beams
            )
        rate_exactly(pool, layout, gains, self.settings.outage, self.problems.rest_share[draw])
        return layout.users.size + sum(gains[k].size for k in self.busy)

    def _outcome(self, draw: int, pool: Pool, converged: bool) -> Outcome:
        rates, values = self.rates[draw], list(self.values)
        if (mean := self.problems.mean) is not None:
            values.append(values[-1] + self._close(draw, pool, mean[draw]))
            rates.append(pool.promised()[0])
        chosen = pool.choice(0)
        slots = chosen.slots(self._directions(draw, chosen.origin))
        history = mean_rate(np.array(rates), pool.weights, self.settings.beta).tolist()
        return Outcome(
            rates=rates[-1],
            utility=history[-1],
            history=history,
            rate_history=np.array(rates).tolist(),
            stop=Stop.CONVERGED if converged else Stop.MAX_ROUNDS,
            turns=len(self.values) * len(self.busy),
            values=values[-1] + wire.CHOSEN_VALUES * chosen.users.size,
            values_history=values,
            slots=slots,
        )
