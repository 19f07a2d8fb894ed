"""What a reader of a result must be told before quoting its figures."""

from collections.abc import Iterator, Mapping

import numpy as np

from cobeam.results.result import Result
from cobeam_base.caveats import UNSETTLED, Caveat
from cobeam_base.options import spelt
from cobeam_base.stop import Stop
from cobeam_base.values import listed
from cobeam_maths.methods.registry import EQUAL_SLOTS, entry_of
from cobeam_maths.solvers.registry import SOLVERS
from coordinator.record import Record
from protocol.settings import entry_or_blank

OFF_AGAINST_MEAN = 1e-3
OFF_AGAINST_MRT = 0.02
"""A user counts as switched off below these shares of the mean rate, or of its rate under MRT."""
ROUNDING = 1e-4
"""A smaller loss than this share is not worth a word."""
NOTICEABLE = 0.99
"""A utility counts as below another one under this share of it."""


def caveats_of(result: Result, record: Record | None, direct_rays: bool) -> Iterator[Caveat]:
    """Beams that were only scored have no record, and so only their rates are looked at."""
    if result.basis == "unsettled":
        yield UNSETTLED
    yield from _of_users(result, own_aim=bool(record and record.job.own_aim))
    if direct_rays and result.fading == "rayleigh":
        yield Caveat(
            "rays-ignored",
            "the rates use the Rayleigh formula, though some links have a direct ray. They are "
            "mostly far too low, yet their outage can reach ε / (1 − ε). "
            f"Drop {spelt('fading', 'rayleigh')}.",
        )
    if record:
        yield from _of_the_method(result, record)
        yield from _of_the_nodes(result, record)


def unequal_slots(algorithms: Mapping[str, str]) -> Iterator[Caveat]:
    """For methods shown together, by their labels, on a network with several users a station."""
    entries = {label: entry_or_blank(algorithm) for label, algorithm in algorithms.items()}
    free = [label for label, one in entries.items() if one.schedules_users and one.iterative]
    fixed = [label for label, one in entries.items() if not one.schedules_users]
    if free and fixed:
        text = f"Slots are chosen freely under {'; '.join(free)}. "  # a label may hold commas
        text += f"They are fixed and equal under {'; '.join(fixed)}."
        if EQUAL_SLOTS not in algorithms.values():
            text += f" For the hub on equal slots, add {EQUAL_SLOTS}."
        yield Caveat("unequal-slots", text)


def _of_users(result: Result, own_aim: bool) -> Iterator[Caveat]:
    if result.unserved:
        text = (
            "unserved, with no direct link. Nothing is sent to such a user, and the utility "
            "leaves it out."
        )
        yield _about("unserved", "user", ~result.served, text)
    least = OFF_AGAINST_MEAN * result.rates.mean()
    if result.mrt_rates is not None:
        least = np.maximum(least, OFF_AGAINST_MRT * result.mrt_rates)
    wanted = result.served & (np.array(result.settings["weights"]) > 0)
    off = wanted & ~_lost(result)[result.serving] & (result.rates < least)
    if not off.any():
        return
    text = "next to no rate"
    if off.sum() == 1 and result.mrt_rates is not None:
        text += f" ({result.rates[off][0]:.2g}, where MRT gives {result.mrt_rates[off][0]:.2g})"
    optimised = result.driver != "evaluate" and not entry_of(result.algorithm).baseline
    if optimised and not own_aim and result.settings["utility"] == "sum":
        text += (
            ". This is what the sum utility asks for: a user is given up when the others gain more "
            "than it loses. "
            f"{spelt('utility', 'geometric')} serves everyone"
        )
    yield _about("user-switched-off", "user", off, f"{text}.")


def _against_tdma(result: Result) -> Iterator[Caveat]:
    tdma, entry = result.tdma_utility, entry_of(result.algorithm)
    if tdma is None or result.utility >= (1 - 1e-6) * tdma:
        return
    hub = spelt("algorithm", "hub")
    if not entry.schedules_users:
        cure = f"{hub} also shares out the time, and never ends below TDMA"
    elif result.settings["slots"] == 1:
        cure = f"Without {spelt('slots', 1)}, {hub} shares out the time, and never ends below TDMA"
    else:
        return
    yield Caveat(
        "below-tdma",
        f"the utility, {result.utility:.4g}, is below the {tdma:.4g} of plain TDMA, in which the "
        f"stations send one at a time. {cure}.",
    )


def _of_the_method(result: Result, record: Record) -> Iterator[Caveat]:
    settings = result.settings
    if result.stop == Stop.MAX_ROUNDS:
        yield Caveat(
            "not-converged",
            f"not converged after {result.rounds} rounds. "
            f"Raise {spelt('max_rounds')} or {spelt('tolerance')}.",
        )
    if result.stop == Stop.CONVERGED and _one_station_does_better(result, record):
        yield Caveat(
            "one-station-does-better",
            "the run stopped over 2% short of what one station reaches when the others are "
            f"silent. Run again with {spelt('starts', 8)}, or with {spelt('algorithm', 'hub')}.",
        )
    if record.outcome.below_start > ROUNDING:
        yield Caveat(
            "below-start",
            f"the rounds ended {record.outcome.below_start:.2%} below their start, so the "
            "start's beams are returned.",
        )
    is_advised = not (record.job.own_aim or _lost(result).any())
    if is_advised and not result.failure:
        yield from _against_tdma(result)
    if record.unmoved and entry_of(result.algorithm).custom:
        text = (
            "the guard undid every move, so the beam is the one from before the first round, by "
            "default MRT's, and not the method's choice. Give the method a start(self, turn) of "
            "its own, or drop its guard."
        )
        unmoved = np.isin(np.arange(len(result.stations)), record.unmoved)
        yield _about("start-returned", "station", unmoved, text)
    peak = int(result.history.argmax())
    fell = result.history[-1] < NOTICEABLE * result.history[peak]
    if is_advised and fell and entry_of(result.algorithm).custom:
        yield Caveat(
            "utility-fell",
            f"the utility peaked at {result.history[peak]:.4g} in round {peak}, and then fell to "
            f'{result.history[-1]:.4g}. With guard="damp" or guard="thin" in its Schedule, a '
            "method's rounds that lower the utility are undone.",
        )
    is_coarse = (settings["bits"] or settings["neighbours"]) and not record.job.per_antenna
    if is_coarse and not result.failure and result.utility < 0.97 * result.history[-1]:
        yield Caveat(
            "estimate-too-high",
            f"the true utility, {result.utility:.4g}, is well below the {result.history[-1]:.4g} "
            f"that the stations estimated. Raise {spelt('bits')} or {spelt('neighbours')}.",
        )
    if result.uncertified:
        text = (
            f"{result.uncertified} of {result.turns} turns were not certified: the solver stalled "
            "or failed there."
        )
        if SOLVERS[settings["solver"]].conic:
            text += " A failed turn keeps its old beam, so the run may have stopped early."
        yield Caveat("uncertified", text)


def _one_station_does_better(result: Result, record: Record) -> bool:
    """With only user j served, the mean rate is α_j^(1 / (1 − β)) R_j for β < 1, and else 0."""
    job, method, beta = record.job, record.job.method, record.job.settings.beta
    if not method.iterative or method.custom or method.schedules_users or record.lost:
        return False
    if beta >= 1 or not result.utility or record.tdma_rates is None:
        return False
    weights, alone = np.array(job.weights) * result.served, record.tdma_rates * job.network.users
    best = ((weights / weights.sum()) ** (1 / (1 - beta)) * alone).max()
    return job.network.is_one_to_one and bool(best > 1.02 * result.utility)


def _of_the_nodes(result: Result, record: Record) -> Iterator[Caveat]:
    if record.given_start and not record.job.settings.warm_start:
        yield Caveat(
            "row-start",
            "a station's row held a beam, so the run began from that, and not from MRT.",
        )
    if result.fading == "cautious-rayleigh":
        yield Caveat(
            "cautious-rates",
            "the run ended before the stations could rate their direct rays, so the rates are "
            "the cautious Rayleigh ones. cobeam evaluate gives the exact rates of these beams.",
        )
    if not record.solves_agree:
        yield Caveat(
            "solves-differ",
            "the stations' own solves ended at different points, so the rates are not promises. "
            "Run every host on the same versions, and check with cobeam verify.",
        )
    if record.lost and not result.failure:
        text = "silent. The users of such a station are promised nothing"
        if not record.job.method.has_hub:
            text = (
                "held at the last consistent beam. A user whose rate nobody could work out is "
                "promised none"
            )
        text = f"lost, and {text}, and left out of the utility."
        yield _about("station-lost", "station", _lost(result), text)
    unreached = np.isnan(np.hstack([slot.beams for slot in result.slots]).sum(axis=1))
    if unreached.any():
        text = "the beam is out of reach, and null here."
        yield _about("beam-out-of-reach", "station", unreached, text)
    if not result.traffic.complete:
        yield Caveat(
            "traffic-incomplete", "the traffic leaves out what the nodes out of reach sent."
        )
    if result.traffic.dropped:
        yield Caveat(
            "messages-dropped",
            f"{result.traffic.dropped} malformed or foreign messages were dropped.",
        )
    if result.cores and result.parallel_solves > result.cores:
        yield Caveat(
            "crowded",
            f"{result.parallel_solves} stations solved at once on {result.cores} cores, so the "
            f"time is overstated. {spelt('in_process', True)} simulates a core for each.",
        )


def _lost(result: Result) -> np.ndarray:
    return np.array([station["lost"] for station in result.stations])


def _about(code: str, noun: str, which: np.ndarray, text: str) -> Caveat:
    """A caveat that begins by naming the users or stations that `which` marks."""
    nodes = tuple(np.flatnonzero(which).tolist())
    return Caveat(code, f"{noun}{'s' if len(nodes) > 1 else ''} {listed(nodes, 12)}: {text}", nodes)
