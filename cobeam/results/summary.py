"""The one place where a Result is built: for runs, deployments, `evaluate` and sweeps."""

import platform
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cobeam.results import caveats, timeline
from cobeam.results.result import Result, Seconds
from cobeam.results.traffic import Traffic, add_up
from cobeam_base.version import VERSION
from cobeam_maths.methods.departures import departures
from cobeam_maths.outcome import Outcome
from cobeam_maths.slots import largest
from coordinator.record import Record
from coordinator.sequencer import Mark
from protocol.job import Job
from protocol.settings import Settings
from scenarios.scenario import Scenario

_EVALUATE_TAKES = ("utility", "fading", "bandwidth_mhz")


def versions() -> dict[str, str]:
    return {"cobeam": VERSION, "python": platform.python_version(), "numpy": np.__version__}


def job_of(scenario: Scenario, settings: Settings) -> Job:
    """What every node may know of a run on this scenario."""
    network = scenario.network
    if settings.bandwidth_mhz is None and scenario.bandwidth_hz:
        settings = replace(settings, bandwidth_mhz=scenario.bandwidth_hz / 1e6)
    arrays = {name: getattr(scenario, name) for name in ("antennas", "weights", "outage", "noise")}
    if not network.is_one_to_one:
        arrays["serving"] = network.serving
    if not network.is_complete:
        arrays |= {"link_station": network.link_station, "link_user": network.link_user}
    if scenario.rest.any():
        arrays["rest"] = scenario.rest
    lists: dict[str, Any] = {name: tuple(array.tolist()) for name, array in arrays.items()}
    return Job(
        settings=settings,
        links=scenario.links,
        scenario=scenario.digest,
        direct_rays=scenario.link_mean is not None,
        **lists,
    )


class Baselines(NamedTuple):
    """Each user's rate under MRT and under TDMA, where they are known."""

    mrt: np.ndarray | None = None
    tdma: np.ndarray | None = None


NO_BASELINES = Baselines()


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
    warnings: Sequence[str] = ()
    """What looked wrong in the beams that were given."""

    @cached_property
    def in_effect(self) -> tuple[Settings, list[str]]:
        """The settings less those that were ignored, and a warning for each of those."""
        simulated = self.driver in ("memory", "batch")
        return self.job.settings.in_effect(one_shot=self.one_shot, simulated=simulated)

    @cached_property
    def fields(self) -> dict[str, Any]:
        """Those of a Result that do not depend on how the run went."""
        job, settings = self.job, self.in_effect[0]
        users: dict[str, Any] = {"weights": list(job.weights), "outage": list(job.outage)}
        if not job.network.is_one_to_one:
            users["serving"] = job.network.serving.tolist()
        origin = {"scenario": job.scenario, "driver": self.driver, "versions": versions()}
        if self.driver == "evaluate":
            taken = {name: getattr(settings, name) for name in _EVALUATE_TAKES}
            return origin | {
                "algorithm": "evaluate",
                "settings": taken | users,
                "departures": ["the beams were made elsewhere"],
            }
        stations = {"antennas": list(job.antennas), "links": list(job.links)}
        return origin | {
            "algorithm": settings.algorithm,
            "settings": asdict(settings) | users | stations,
            "departures": departures(settings),
            "cores": self.cores,
        }


def summarise(record: Record, driver: str = "deployment", **setup: Any) -> Result:
    """The result of a run that a coordinator saw. `setup` has the rest of its Setup."""
    whole = Setup(record.job, driver, record.marks is None, **setup)
    baselines = Baselines(record.mrt_rates, record.tdma_rates)
    return result_of(whole, record.outcome, record.served, baselines, record)


def result_of(
    setup: Setup,
    outcome: Outcome,
    served: Any,
    baselines: Baselines = NO_BASELINES,
    record: Record | None = None,
) -> Result:
    """The result of an outcome, whose beams are taken as they are.

    served: for each user, whether it has a direct link. record: what the nodes say that it cost.
    """
    job, served = setup.job, np.asarray(served, bool)
    has_user = np.bincount(job.network.serving, served, job.stations) > 0
    stations = [{"served": flag, "lost": False} for flag in has_user.tolist()]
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
        mrt_rates=baselines.mrt,
        tdma_rates=baselines.tdma,
        fading=_formula(job, record),
        unserved=np.flatnonzero(~served).tolist(),
        turns=outcome.turns,
        uncertified=outcome.uncertified,
        drift=outcome.drift,
        stations=stations,
        **_sent(job, outcome),
        **costs,
        **setup.fields,
    )
    if setup.driver != "batch":
        result.warnings.extend([*setup.warnings, *setup.in_effect[1]])
        result.warnings.extend(caveats.warnings(result, record, job.direct_rays))
    return result


def _sent(job: Job, outcome: Outcome) -> dict[str, Any]:
    """The fields of a Result that say what is sent. An outcome with no slots has one set."""
    if not outcome.slots:
        share = 1 / job.network.users if job.method.in_turn else 1.0
        return {"beams": outcome.beams, "time_share": share}
    slot = largest(outcome.slots)
    return {
        "beams": slot.beams,
        "time_share": slot.air_time if len(outcome.slots) > 1 or slot.in_turn else 1.0,
        "slots": outcome.slots,
        "one_set_of_beams": len(outcome.slots) == 1 and job.network.most_users == 1,
    }


def _formula(job: Job, record: Record | None) -> str:
    if not job.rician:
        return "rayleigh"
    return "cautious-rayleigh" if record and record.cautious else "rician"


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
    end = Mark(len(traffic.by_round) - 1, record.hops, seconds)
    marks = record.marks or [end for _ in record.outcome.history]
    blocks, hops, times = zip(*marks, strict=True)
    costs: dict[str, list[float]] = {}
    for name in ("values", "bytes", "wire_bytes"):
        spent = np.cumsum([0, *(row[name] for row in traffic.by_round)])
        costs[name] = [int(spent[int(block) + 1]) for block in blocks]
    return costs | {"hops": list(hops), "seconds": list(times)}
