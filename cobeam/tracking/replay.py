"""`cobeam.track`: play a trace instant by instant, with every scheme on the same channels."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cobeam.comparing.comparison import named_algorithms, plan_schemes
from cobeam.monitor.hooks import TrackMonitor
from cobeam.monitor.snapshot import SchemeFigures
from cobeam.options import TRACK_ALGORITHM, TRACK_LOADING_DB, Monitoring, Motion, Replay, interval
from cobeam.results.summary import versions
from cobeam.running import run
from cobeam.tracking.adaptation import STABLE_LOOP_DB, Packets
from cobeam.tracking.record import Track
from cobeam.tracking.scheme import Scheme, Update, Updater
from cobeam.tracking.traces import Instant, open_trace
from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError, RunError
from cobeam_base.options import spelt, takes
from protocol.backhaul.ledger import Totals
from protocol.runtime.system import interrupts
from protocol.settings import OPTIONS, Settings, class_name, ignored_option
from scenarios.opening import ScenarioKeys
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class TrackCall(run.LaunchCall, Replay, Motion, ScenarioKeys, Monitoring):  # type: ignore[misc]
    source: Mapping[str, object] | str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
    algorithms: run.Algorithms = TRACK_ALGORITHM
    _: KW_ONLY
    progress: Callable[[Track, Scenario], object] | None = None
    utility: str | float = "geometric"
    loading_db: float | None = TRACK_LOADING_DB
    algorithm: str = field(default="", init=False)
    trace: bool = field(default=False, init=False)


@takes(TrackCall)
def track(call: TrackCall) -> Track:
    """Replay changing channels, and measure what each algorithm delivers on them.

    source: one or more data files with a time axis, a scenario .toml, or a dict of its keys, such
        as {"model": "uma", "speed_kmh": 3}.
    algorithms: as `compare` takes them. "hub@10" updates every tenth instant, "hub@never" never.
    progress: called after each instant with the track so far, and what the stations knew.
    links: backhaul links set one by one, as in a .toml.

    A replay is always in memory, on a simulated clock, so `in_process` has no effect.

    Raises InputError for bad input, and RunError when an epoch fails. That error's `result` is
    the track so far, as is that of the KeyboardInterrupt that Ctrl-C raises.
    """
    latest: Any = None
    try:
        with interrupts(lambda: True), contextlib.ExitStack() as stack:
            player = _Player(call)
            watchers = [call.progress] if call.progress else []
            if call.monitor is not None:
                names = [scheme.updater.name for scheme in player.schemes]
                utility = str(player.options["utility"])
                site = TrackMonitor(call.monitor, player.first.known, names, utility)
                watchers.insert(0, partial(_show, stack.enter_context(site)))
            for latest, known in player.play():
                for watcher in watchers:
                    watcher(latest, known)
    except KeyboardInterrupt:
        raise run.Interrupted(latest) from None
    except (RunError, InputError) as error:
        if latest is None and isinstance(error, InputError):
            raise
        at_s = 0 if latest is None else len(latest.time_s) * latest.settings["period_ms"] / 1e3
        raise RunError(f"at {at_s:g} s: {error}", latest) from None
    return latest


def _show(monitor: TrackMonitor, so_far: Track, known: Scenario) -> None:
    latest = [
        SchemeFigures(
            name=one.name,
            rates=one.goodput,
            utility=one.utility,
            sent=Totals(one.traffic["values"], one.traffic["messages"], one.traffic["bytes"]),
            utility_curve=[(so_far.time_s[-1], one.history["utility"][-1])],
            bytes_curve=[(so_far.time_s[-1], one.traffic["bytes"])],
            outage=one.outage,
            site_kbps=np.array(one.traffic["site_kbps"]),
        )
        for one in so_far.schemes
    ]
    monitor.show(latest, known, instant=len(so_far.time_s), instants=so_far.instants)


def _table(source: Any) -> dict[str, Any]:
    if isinstance(source, Mapping):
        return dict(source)
    if isinstance(source, str | os.PathLike | list | tuple):
        return {"file": source}
    raise InputError(
        f"cannot replay a {type(source).__name__}: it has no time. Give a data file with a time "
        'axis, a .toml, or its keys, such as {"model": "uma", "speed_kmh": 3}.'
    )


def _named_schemes(call: TrackCall, replay: Replay) -> dict[str, tuple[run.Algorithm, int | str]]:
    """By name: each algorithm, and the instants between its updates."""
    schemes = {}
    for algorithm in named_algorithms(call.given.get("algorithm") or call.algorithms):
        every, suffix = replay.update_every, ""
        if isinstance(algorithm, str) and (match := re.fullmatch(r"(.+)@(\w*)", algorithm)):
            algorithm, every = match[1], interval("what follows @", match[2])
            suffix = f"@{every}"
        full_name = run.resolve(algorithm)[0] + suffix
        name = class_name(full_name)
        schemes[full_name if name in schemes else name] = (algorithm, every)
    return schemes


class _Player:
    """Plays every scheme on the same instants. Bad input for any stops all, before the first."""

    def __init__(self, call: TrackCall):
        given = call.part(Replay)
        replay = Replay(**given)
        overshoots = replay.step_db * replay.ack_delay > STABLE_LOOP_DB
        if overshoots and "step_db" not in given:
            replay = replace(replay, step_db=STABLE_LOOP_DB / replay.ack_delay)
        self.options = {"utility": TrackCall.utility} | {
            name: OPTIONS[name].checked(value)
            for name, value in call.part(Settings).items()
            if name != "algorithm" and value is not None
        }
        if self.options.get("trace"):
            raise InputError("a track keeps no trace of messages. Trace one epoch with cobeam run.")
        own = "source", "algorithms", "progress", "start", "in_process", "monitor"
        trace = open_trace(_table(call.source) | call.without(*own, *given, *OPTIONS), replay)
        self._trace, self._replay, self.first = trace, replay, trace.at(0)
        known, named = self.first.known, _named_schemes(call, replay)
        algorithms = [algorithm for algorithm, _ in named.values()]
        plans, ignored = plan_schemes(known, algorithms, self.options | {"start": call.start})
        by_algorithm = {plan.algorithm: plan for _, plan in plans}
        self.schemes = []
        for name, (algorithm, every) in named.items():
            updater = Updater(name, by_algorithm[algorithm], every, replay.period_ms / 1e3)
            self.schemes.append(Scheme(updater, known, trace, replay))
        self._recurring: dict[tuple[str, int], tuple[Caveat, Counter[str]]] = {}
        self._caveats = [*known.caveats, *ignored]
        if overshoots and "step_db" in given:
            text = (
                f"{spelt('step_db')} × {spelt('ack_delay')} is over {STABLE_LOOP_DB:g} dB, so the "
                "rates overshoot and failures come in bursts. Lower the step."
            )
            self._caveats.append(Caveat("adaptation-overshoots", text))
        unused = (name for name in trace.unused if name in given)
        self._caveats += [ignored_option(spelt(name), trace.unused[name]) for name in unused]

    def play(self) -> Iterator[tuple[Track, Scenario]]:
        period_s, seed = self._replay.period_ms / 1e3, self.options.get("seed", 0)
        time_s = period_s * np.arange(self._trace.instants)
        for number in range(self._trace.instants):
            instant = self._trace.at(number) if number else self.first
            updates = [scheme.updater.during(number, instant.known) for scheme in self.schemes]
            every = [update for own in updates for update in own]
            packets = _packets(instant, every, self._trace.frames, values.generator([seed, number]))
            for scheme, own in zip(self.schemes, updates, strict=True):
                scheme.play(own, [packets.pop(0) for _ in own])
                self._count_caveats(scheme.updater)
            yield self._so_far(time_s[: number + 1]), instant.known

    def _count_caveats(self, updater: Updater) -> None:
        """A caveat that comes in many epochs is given once, with how often each scheme had it."""
        in_epoch: Counter[str] = Counter()
        for caveat in updater.caveats:
            in_epoch[caveat.code] += 1  # one epoch may have several of a kind
            kind = caveat.code, in_epoch[caveat.code]
            self._recurring.setdefault(kind, (caveat, Counter()))[1][updater.name] += 1

    def _so_far(self, time_s: np.ndarray) -> Track:
        trace, known = self._trace, self.first.known
        replay = {k: v for k, v in asdict(self._replay).items() if k not in trace.unused}
        caveats = list(self._caveats)
        for first, epochs in self._recurring.values():
            counts = ", ".join(f"{count} of {name}" for name, count in epochs.items())
            text = f"{first.text} (The first of its kind. Epochs with one: {counts}.)"
            caveats.append(Caveat(first.code, text, first.nodes))
        return Track(
            name=known.name,
            source=trace.description,
            schemes=[scheme.delivery() for scheme in self.schemes],
            instants=trace.instants,
            time_s=time_s,
            target=known.outage,
            settings=replay
            | {"frames": trace.frames, "loading_db": trace.loading_db}
            | self.options
            | (asdict(radio) if (radio := self.schemes[0].updater.radio) else {}),
            versions=versions(),
            caveats=caveats,
        )


def _packets(
    instant: Instant, updates: Sequence[Update], frames: int, rng: np.random.Generator
) -> list[Packets]:
    """What each update would send. One draw serves them all, so schemes meet the same fading."""
    slots = [slot for update in updates for slot in update.result.slots]
    owner = [at for at, update in enumerate(updates) for _ in update.result.slots]
    air_time, serving = [slot.air_time for slot in slots], instant.known.serving
    sent: list[list[tuple[int, float, float, np.ndarray]]] = [[] for _ in updates]
    for number, user, sinr in instant.sinr(slots, frames, rng):
        promised = np.expm1(np.log(2) * slots[number].rates[serving[user]])
        if promised > 0 and air_time[number] > 0:
            sent[owner[number]].append((user, air_time[number], promised, sinr))
    return [
        Packets(
            user=np.array([user for user, *_ in rows], int),
            air_time=np.array([share for _, share, *_ in rows]),
            promised=np.array([promised for *_, promised, _ in rows]),
            sinr=np.reshape([sinr for *_, sinr in rows], (len(rows), frames)).T,
        )
        for rows in sent
    ]
