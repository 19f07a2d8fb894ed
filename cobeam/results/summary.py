"""The one place where a Result is built: for runs, deployments, `evaluate` and sweeps."""

import platform
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from beamforming.methods.departures import departures
from beamforming.methods.registry import entry_of
from beamforming.outcome import Outcome
from cobeam.results import caveats, timeline
from cobeam.results.result import Result, Seconds
from cobeam.results.traffic import Traffic, add_up
from cobeam_base.version import VERSION
from coordinator.record import Record
from protocol.job import Job
from protocol.settings import Settings
from scenarios.scenario import Scenario


def versions() -> dict[str, str]:
    return {"cobeam": VERSION, "python": platform.python_version(), "numpy": np.__version__}


def job_of(scenario: Scenario, settings: Settings) -> Job:
    """What every node may know of a run on this scenario."""
    return Job(
        tuple(scenario.antennas.tolist()),
        tuple(scenario.weights.tolist()),
        tuple(scenario.outage.tolist()),
        tuple(scenario.noise.tolist()),
        settings,
        scenario.links,
        scenario.digest,
    )


@dataclass(frozen=True)
class Setup:
    """How results came about. The draws of a sweep share one, so each costs little."""

    job: Job
    driver: str
    """As `Result.driver`, or `batch` for the rows of a sweep, which carry no warnings."""
    one_shot: bool = False
    """The method's schedule has no rounds."""
    cores: int | None = None
    wall_s: float | None = None
    """How long the caller waited, where that is more than the coordinator saw."""

    @cached_property
    def in_effect(self) -> tuple[Settings, list[str]]:
        """The settings less those that were ignored, and a warning for each of those."""
        simulated = self.driver in ("memory", "batch")
        return self.job.settings.in_effect(one_shot=self.one_shot, simulated=simulated)

    @cached_property
    def fields(self) -> dict[str, Any]:
        """Those of a Result that do not depend on how the run went."""
        job, settings = self.job, self.in_effect[0]
        users = {"weights": list(job.weights), "outage": list(job.outage)}
        origin = {"scenario": job.scenario, "driver": self.driver, "versions": versions()}
        if self.driver == "evaluate":
            return origin | {
                "algorithm": "evaluate",
                "settings": {"utility": settings.utility} | users,
                "departures": ["the beams were made elsewhere"],
            }
        stations = {"antennas": list(job.antennas), "links": list(job.links)}
        return origin | {
            "algorithm": settings.algorithm,
            "settings": asdict(settings) | users | stations,
            "departures": departures(settings),
            "cores": self.cores,
        }


def summarise(record: Record, driver: str = "deployment", **machine: Any) -> Result:
    """The result of a run that a coordinator saw. `machine` has the rest of its Setup."""
    setup = Setup(record.job, driver, record.marks is None, **machine)
    return result_of(setup, record.outcome, record.served, record.mrt_rates, record)


def result_of(
    setup: Setup,
    outcome: Outcome,
    served: Any,
    mrt_rates: np.ndarray | None = None,
    record: Record | None = None,
    in_turn: bool = False,
) -> Result:
    """The result of an outcome, whose beams are taken as they are.

    served: for each user, whether it has a direct link. record: what the nodes say that it cost.
    """
    in_turn = in_turn or entry_of(setup.job.settings.algorithm).in_turn
    stations = [{"served": bool(flag), "lost": False} for flag in served]
    costs: dict[str, Any] = {}
    if record:
        stations = [entry | _effort(record, k) for k, entry in enumerate(stations)]
        costs = _counted(record, setup)
    elif outcome.values_history:
        costs["traffic"] = Traffic(values=outcome.values)
        costs["costs"] = {"values": outcome.values_history}
    result = Result(
        stop=outcome.stop,
        stop_reason=record.ending.cause if record and record.ending else outcome.stop,
        failure=outcome.failure,
        rounds=outcome.rounds,
        utility=outcome.utility,
        history=np.array(outcome.history),
        history_is_estimate=outcome.history_is_estimate,
        rates=outcome.rates,
        beams=outcome.beams,
        mrt_rates=mrt_rates,
        time_share=1 / len(stations) if in_turn else 1.0,
        turns=outcome.turns,
        uncertified=outcome.uncertified,
        drift=outcome.drift,
        stations=stations,
        **costs,
        **setup.fields,
    )
    if setup.driver != "batch":
        result.warnings.extend([*setup.in_effect[1], *caveats.warnings(result, record)])
    return result


def _effort(record: Record, station: int) -> dict[str, Any]:
    account = record.accounts.get(station)
    done, solves = (account.done, account.solves) if account else (None, None)
    return {
        "lost": station in record.lost,
        "checkpoint": record.checkpoints[station],
        "turns": done.turns if done else None,
        "uncertified": done.uncertified if done else None,
        "solve_seconds": None if solves is None else float(np.diff(solves).sum()),
    }


def _counted(record: Record, setup: Setup) -> dict[str, Any]:
    """The fields of a Result that say what a run cost."""
    accounts, (began, joined, ended) = record.accounts, record.times
    solves = {node: a.solves - joined for node, a in accounts.items() if a.solves is not None}
    settled = max((a.settled_at for node, a in accounts.items() if node >= 0), default=ended)
    coordination = max(0.0, settled - joined)
    computing = min(timeline.covered(list(solves.values())), coordination)
    seconds = Seconds(
        total=setup.wall_s or ended - began,
        coordination=coordination,
        computing=computing,
        waiting=coordination - computing,
        simulated=setup.driver == "memory",
    )
    traffic = add_up(record.job, accounts, record.blocks, record.complete)
    events = {node: account.trace for node, account in accounts.items()}
    return {
        "traffic": traffic,
        "seconds": seconds,
        "hops": record.hops,
        "parallel_solves": max((a.done.widest for a in accounts.values() if a.done), default=1),
        "costs": _by_history(record, traffic, coordination),
        "trace": timeline.trace(events, solves, joined) if record.job.settings.trace else None,
    }


def _by_history(record: Record, traffic: Traffic, seconds: float) -> dict[str, list[float]]:
    """What had been spent by each entry of the history."""
    # With no marks, any rounds were those of a local solve, and gave no station its beam sooner.
    end = (len(traffic.by_round) - 1, record.hops, seconds)
    marks = record.marks or [end for _ in record.outcome.history]
    blocks, hops, times = zip(*marks, strict=True)
    costs: dict[str, list[float]] = {}
    for name in ("values", "bytes"):
        spent = np.cumsum([0, *(row[name] for row in traffic.by_round)])
        costs[name] = [int(spent[int(block) + 1]) for block in blocks]
    return costs | {"hops": list(hops), "seconds": list(times)}
