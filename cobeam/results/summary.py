"""The one place where a Result is built: for runs, deployments, `evaluate` and sweeps."""

import platform
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobeam.results.caveats import caveats_of
from cobeam.results.result import Result, Seconds, Station
from cobeam.results.trace import build_trace, busy_time
from cobeam.results.traffic import Traffic, add_up
from cobeam_base.caveats import Basis, Caveat
from cobeam_base.options import options_of
from cobeam_base.version import VERSION
from cobeam_maths.methods.registry import departures
from cobeam_maths.slots import Outcome, add_by_round
from coordinator.record import Record
from coordinator.sequencer import Mark
from protocol.job import Job
from protocol.settings import Scoring, Settings
from scenarios.scenario import Scenario

# How a solve went is declared by Outcome. A Result takes as they are the fields that it shares.
_SHARED = {one.name for one in fields(Outcome)} & {one.name for one in fields(Result)} - {"history"}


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
    if scenario.per_antenna.any():
        arrays["per_antenna"] = scenario.per_antenna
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


@dataclass(frozen=True)
class Setup:
    """How results came about. The draws of a sweep share one, so each costs little."""

    job: Job
    driver: str
    """As `Result.driver`, or `batch` for the rows of a sweep, which carry no warnings."""
    one_shot: bool = False
    """The method's schedule has no rounds."""
    cores: int | None = None
    hosts: list[str] | None = None
    wall_s: float | None = None
    """How long the caller waited, where that is more than the coordinator saw."""
    basis: Basis = "model"
    caveats: Sequence[Caveat] = ()
    """What looked wrong in the beams that were given."""

    @cached_property
    def in_effect(self) -> tuple[Settings, list[Caveat]]:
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
            taken = {name: getattr(settings, name) for name in options_of(Scoring)}
            return origin | {
                "algorithm": "evaluate",
                "settings": taken | users,
                "departures": ["the beams were made elsewhere"],
            }
        stations: dict[str, Any] = {"antennas": list(job.antennas), "links": list(job.links)}
        if job.per_antenna:
            stations["per_antenna"] = list(job.per_antenna)
        return origin | {
            "algorithm": settings.algorithm,
            "settings": asdict(settings) | users | stations,
            "departures": departures(settings),
            "cores": self.cores,
            "hosts": self.hosts,
        }


def summarise(record: Record, driver: str = "deployment", **setup: Any) -> Result:
    """The result of a run that a coordinator saw. `setup` has the rest of its Setup."""
    whole = Setup(record.job, driver, record.marks is None, basis=record.basis, **setup)
    baselines = record.mrt_rates, record.tdma_rates
    return result_of(whole, record.outcome, record.served, baselines, record)


def result_of(
    setup: Setup,
    outcome: Outcome,
    served: ArrayLike,
    baselines: tuple[np.ndarray | None, np.ndarray | None] = (None, None),
    record: Record | None = None,
) -> Result:
    """The result of an outcome, whose beams are taken as they are.

    served: for each user, whether it has a direct link. baselines: the users' rates under MRT in
    each equal slot, and under TDMA, where known. record: what the nodes say that it cost.
    """
    job, has_link = setup.job, np.asarray(served, bool)
    mrt, tdma_rates = baselines
    has_user = np.bincount(job.network.serving, has_link, job.stations) > 0
    stations = [_station(k, flag, record) for k, flag in enumerate(has_user.tolist())]
    costs: dict[str, Any] = {}
    if record:
        costs = _counted(record, setup)
    elif outcome.values_history:
        costs["traffic"] = Traffic(values=outcome.values)
        costs["costs"] = {"values": outcome.values_history}
    result = Result(
        **{name: getattr(outcome, name) for name in _SHARED},
        rounds=outcome.rounds,
        history=np.array(outcome.history),
        mrt_rates=None if mrt is None else mrt.mean(axis=0),
        mrt_slot_rates=mrt if mrt is not None and len(mrt) > 1 else None,
        tdma_rates=tdma_rates,
        basis=setup.basis,
        fading=_formula(job, record),
        unserved=np.flatnonzero(~has_link).tolist(),
        stations=stations,
        **costs,
        **setup.fields,
    )
    if setup.driver != "batch":
        result.caveats.extend([*setup.caveats, *setup.in_effect[1]])
        result.caveats.extend(caveats_of(result, record, job.direct_rays))
    return result


def _formula(job: Job, record: Record | None) -> str:
    if not job.rician:
        return "rayleigh"
    return "cautious-rayleigh" if record and record.cautious else "rician"


def _station(station: int, served: bool, record: Record | None) -> Station:
    if record is None:
        return Station(served=served, lost=False)
    account = record.accounts.get(station)
    done, solves = (account.done, account.solves) if account else (None, None)
    return Station(
        served=served,
        lost=station in record.lost,
        checkpoint=record.checkpoints[station],
        turns=done.turns if done else None,
        uncertified=done.uncertified if done else None,
        solve_seconds=None if solves is None else float(np.diff(solves).sum()),
    )


def _counted(record: Record, setup: Setup) -> dict[str, Any]:
    """The fields of a Result that say what a run cost."""
    accounts, (began, joined, ended) = record.accounts, record.times
    solves = {node: a.solves for node, a in accounts.items() if a.solves is not None}
    settled = max((a.settled_at for node, a in accounts.items() if node >= 0), default=ended)
    coordination = max(0.0, settled - joined)
    computing = min(busy_time(list(solves.values())), coordination)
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
        "trace": build_trace(events, solves, joined) if record.job.settings.trace else None,
    }


def _by_history(record: Record, traffic: Traffic, seconds: float) -> dict[str, list[float]]:
    """What had been spent by each entry of the history: on every slot, up to that round."""
    # With no marks, any rounds were those of a local solve, and gave no station its beam sooner.
    end = Mark(len(traffic.by_round) - 1, record.hops, seconds)
    marks = record.marks or [end for _ in record.outcome.history]

    def by_round(spent_by: Callable[[Mark], float]) -> list[float]:
        slots = [
            [spent_by(mark) - spent_by(start) for mark in marks if mark.slot == start.slot]
            for start in record.slot_starts
        ]
        return add_by_round([slot for slot in slots if slot]).tolist()

    def counted(name: str) -> list[float]:
        by_block = np.cumsum([0, *(row[name] for row in traffic.by_round)])  # type: ignore[literal-required]
        return by_round(lambda mark: by_block[mark.block + 1])

    costs = {name: counted(name) for name in ("values", "bytes", "wire_bytes")}
    return costs | {"hops": by_round(attrgetter("hop")), "seconds": by_round(attrgetter("seconds"))}
