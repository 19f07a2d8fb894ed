"""One scheme in a replay: its beams in force, its rate adaptation, and its running account."""

import math
from collections.abc import Sequence

import numpy as np

from cobeam.tracking.adaptation import OuterLoop, Packets, Tally
from cobeam.tracking.options import Replay
from cobeam.tracking.record import HISTORY, Delivery
from cobeam.tracking.traces import Trace
from cobeam.tracking.updates import Update, Updater
from cobeam_base.errors import InputError, RunError
from cobeam_maths.utility import mean_rate
from scenarios.scenario import Scenario


class Scheme:
    def __init__(
        self,
        name: str,
        updater: Updater,
        first: Scenario,
        trace: Trace,
        replay: Replay,
        beta: float,
    ):
        self.name, self.updater = name, updater
        self._stations, self._weights, self._beta = first.stations, first.weights, beta
        self._frames, self._period_s = trace.frames, replay.period_ms / 1e3
        self._loop = OuterLoop(first.outage, replay.step_db, replay.ack_delay)
        self._served = np.zeros(first.users, bool)
        self._total = np.zeros((len(Tally._fields), first.users))
        self._history = {name: np.zeros(trace.instants) for name in HISTORY}
        self._played = 0

    def updates(self, known: Scenario) -> list[Update]:
        """Those in force during the next instant, for which the stations have this estimate."""
        try:
            return self.updater.during(self._played, self._period_s, known)
        except (InputError, RunError) as error:
            raise type(error)(f"{self.name}: {error}") from None

    def play(self, updates: Sequence[Update], packets: Sequence[Packets]) -> None:
        """The next instant. Each update takes over at the first frame after it has arrived."""
        frame_s, begins_s = self._period_s / self._frames, self._played * self._period_s
        firsts = [math.ceil(round((one.arrives_s - begins_s) / frame_s, 6)) for one in updates]
        bounds = np.clip([*firsts, self._frames], 0, self._frames)
        sums = np.zeros_like(self._total)
        for sent, first, stop in zip(packets, bounds[:-1], bounds[1:], strict=True):
            sums += self._loop.send(sent._replace(sinr=sent.sinr[first:stop]))
        self._total += sums
        self._served |= updates[-1].result.served
        tally, frames_under = Tally(*sums), np.diff(bounds)
        estimated_s = np.repeat([one.estimated_s for one in updates], frames_under)
        figures = {
            "utility": self._utility(tally.goodput),
            "promised": np.average([one.result.utility for one in updates], weights=frames_under),
            "goodput": tally.goodput.mean(),
            "outage": tally.failures.sum() / max(tally.acknowledgements.sum(), 1),
            "worst_outage": Tally(*self._total).outage.max(),
            "offset_db": np.median(self._loop.offset_db),
            "age_ms": 1e3 * np.mean(begins_s + frame_s * np.arange(self._frames) - estimated_s),
        }
        for name, figure in figures.items():
            self._history[name][self._played] = figure
        self._played += 1

    def delivery(self) -> Delivery:
        """The account so far. Later instants do not change it."""
        total = Tally(*self._total.copy())
        history = {name: series[: self._played] for name, series in self._history.items()}
        return Delivery(
            name=self.name,
            epochs=self.updater.epochs,
            utility=self._utility(total.goodput),
            goodput=total.goodput,
            outage=total.outage,
            offset_db=self._loop.offset_db,
            acknowledgements=total.acknowledgements,
            update_ms=self.updater.update_ms,
            age_ms=float(history["age_ms"].mean()),
            traffic=self.updater.traffic(self._stations, self._played * self._period_s),
            history=history,
        )

    def _utility(self, goodput: np.ndarray) -> float:
        return float(mean_rate(goodput, self._weights * self._served, self._beta))
