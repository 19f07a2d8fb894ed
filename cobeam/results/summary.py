"""Adding up every node's account of a run into its Result."""

import platform
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from coordinator.course import Consistent

from cobeam.results import caveats, timeline
from cobeam.results.result import Result, Seconds
from cobeam.results.traffic import Traffic, add_up
from cobeam_base.version import VERSION
from coordinator.record import Account, Record
from protocol.job import Job
from protocol.messages import Solved, Stage


def versions() -> dict[str, str]:
    return {"cobeam": VERSION, "python": platform.python_version(), "numpy": np.__version__}


def summarise(record: Record) -> Result:
    job, course, accounts, ending = record.job, record.course, record.accounts, record.ending
    served, expected, times = record.served, record.expected, record.times
    joined = times[1]
    state = course.answer or Consistent(-1, [0.0] * job.stations, 0.0, [0.0], [[-1, 0, 0]], False)
    dones = {node: account.done for node, account in accounts.items() if account.done}
    solves = {node: a.solves - joined for node, a in accounts.items() if a.solves is not None}
    blocks = [(Stage(stage).name.lower(), start, round_) for stage, start, round_ in course.blocks]
    traffic = add_up(job, accounts, blocks, len(accounts) == expected)
    lost = [*course.absent, ending and ending.lost]
    facts = ("antennas", "weights", "outage", "links")
    result = Result(
        algorithm=job.settings.algorithm,
        stop="converged" if state.converged else "max-rounds",
        rounds=len(state.history) - 1,
        utility=state.utility,
        history=np.array(state.history),
        rates=np.array(state.rates),
        beams=_beams(job, accounts),
        traffic=traffic,
        seconds=_seconds(accounts, solves, *times),
        hops=max((done.hop for node, done in dones.items() if node >= 0), default=course.hop),
        parallel_solves=max((done.widest for done in dones.values()), default=1),
        mrt_rates=None if course.mrt_rates is None else np.array(course.mrt_rates),
        time_share=1 / job.stations if job.settings.algorithm == "tdma" else 1.0,
        history_is_estimate=state.estimate,
        costs=_costs(state, traffic),
        turns=sum(done.turns for done in dones.values()),
        uncertified=sum(done.uncertified for done in dones.values()),
        drift=max((done.drift for done in dones.values()), default=0.0),
        stations=[
            {"served": served[k], "lost": k in lost, "checkpoint": course.checkpoint(k)}
            | _effort(accounts.get(k))
            for k in range(job.stations)
        ],
        scenario=job.scenario,
        settings=asdict(job.settings) | {name: list(getattr(job, name)) for name in facts},
        driver="deployment",
        versions=versions(),
        departures=caveats.departures(job.settings),
    )
    if len(course.blocks) == 1:
        result = _in_one_shot(result, [done.solved for done in dones.values() if done.solved])
    if ending:
        result = replace(result, stop=ending.stop, failure=ending.reason)
    if job.settings.trace:
        events = {node: account.trace for node, account in accounts.items()}
        result = replace(result, trace=timeline.trace(events, solves, joined))
    result.warnings.extend(caveats.warnings(result))
    return result


def _seconds(
    accounts: Mapping[int, Account],
    solves: Mapping[int, np.ndarray],
    began: float,
    joined: float,
    ended: float,
) -> Seconds:
    settled = max((a.settled_at for node, a in accounts.items() if node >= 0), default=ended)
    coordination = max(0.0, settled - joined)
    computing = min(timeline.covered(list(solves.values())), coordination)
    return Seconds(
        total=ended - began,
        coordination=coordination,
        computing=computing,
        waiting=coordination - computing,
    )


def _in_one_shot(result: Result, solved: list[Solved]) -> Result:
    """Any rounds were those of a local solve, and none of them gave a station its beam sooner."""
    if solved:
        first = solved[0]
        result = replace(
            result,
            stop="converged" if first.converged else "max-rounds",
            rounds=len(first.history) - 1,
            history=np.array(first.history),
            turns=first.turns,
            uncertified=first.uncertified,
            drift=first.drift,
        )
        if not np.allclose([one.history[-1] for one in solved], first.history[-1], 1e-6, 0):
            result.warnings.append(
                "the stations' own solves ended at different points, so the rates are not "
                "promises. Run every host on the same versions, and check with cobeam verify."
            )
    totals = (result.traffic.values, result.traffic.bytes, result.hops, result.seconds.coordination)
    entries = len(result.history)
    costs = {name: [total] * entries for name, total in zip(result.costs, totals, strict=True)}
    return replace(result, costs=costs)


def _beams(job: Job, accounts: Mapping[int, Account]) -> np.ndarray:
    beams = np.full((job.stations, max(job.antennas)), np.nan, complex)
    for node, account in accounts.items():
        if account.beam is not None:
            beams[node] = np.pad(account.beam, (0, beams.shape[1] - len(account.beam)))
    return beams


def _effort(account: Account | None) -> dict[str, Any]:
    done, solves = (account.done, account.solves) if account else (None, None)
    return {
        "turns": done and done.turns,
        "uncertified": done and done.uncertified,
        "solve_seconds": None if solves is None else float(np.diff(solves).sum()),
    }


def _costs(state: Consistent, traffic: Traffic) -> dict[str, list[float]]:
    blocks, hops, seconds = zip(*state.marks, strict=True)
    costs: dict[str, list[float]] = {}
    for name in ("values", "bytes"):
        spent = np.cumsum([0, *(row[name] for row in traffic.by_round)])
        costs[name] = [int(spent[int(block) + 1]) for block in blocks]
    return costs | {"hops": list(hops), "seconds": list(seconds)}
