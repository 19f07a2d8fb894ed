"""How a run looks in a terminal: its progress, and its result."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Sequence
from os import devnull
from os.path import realpath
from pathlib import Path
from typing import TYPE_CHECKING

import cobeam
from cobeam.cli.output import note, print_columns, print_json, say, warn

if TYPE_CHECKING:
    from cobeam.results.result import Result
    from protocol.runtime.effects import Notice, Progress
    from scenarios.scenario import Scenario

_MOST_USERS_SHOWN = 64


class LiveProgress:
    """One line that is rewritten on a terminal; elsewhere, a new line at most twice a second."""

    def __init__(self, joins: bool = False):
        self._joins = joins
        self._shown_at = -1.0
        self._open = False

    def __call__(self, event: Progress | Notice) -> None:
        from protocol.runtime.effects import Notice

        if isinstance(event, Notice):
            if self._joins or not event.text.endswith("has joined"):
                self.close()
                note(event.text)
            return
        start = f"start {event.start}, " if event.start else ""
        line = f"{start}round {event.round}: utility {event.utility:.5g} bit/s/Hz"
        if sys.stderr.isatty():
            note(f"\r{line}\x1b[K", end="")
            self._open = True
        elif time.monotonic() - self._shown_at > 0.5:
            self._shown_at = time.monotonic()
            note(line)

    def close(self) -> None:
        if self._open:
            note("\r\x1b[K", end="")
            self._open = False


def open_scenario(path: Path | None) -> Scenario:
    """The scenario in a file, or the bundled one, with its warnings shown."""
    from scenarios.example import example

    scenario = cobeam.load(path) if path else example()
    for text in scenario.warnings:
        warn(text)
    return scenario


def check_outputs(result_path: Path | None, trace_path: Path | None = None) -> None:
    """Refuse a bad output path before the work, not after it."""
    from cobeam.results import exports
    from cobeam_base.errors import InputError
    from cobeam_base.files import check_writable

    if result_path:
        exports.writer(check_writable(result_path))
    if trace_path:
        check_writable(trace_path)
    if result_path and trace_path and realpath(result_path) == realpath(trace_path) != devnull:
        raise InputError("--out and --trace name one file, so the result would be lost.")


def spare_inputs(outputs: Sequence[Path | None], scenario: Path | None, *others: Path) -> None:
    """Refuse an output that is the scenario, a data file that it names, or one of `others`."""
    if not any(outputs):
        return
    from scenarios.opening import refuse_input
    from scenarios.spec import data_files

    read = [scenario, *data_files({"file": scenario}, Path())] if scenario else []
    for output in filter(None, outputs):
        refuse_input(output, [*read, *others])


def deliver(
    produce: Callable[[], Result], path: Path | None, trace: Path | None, as_json: bool
) -> None:
    """Show and save what `produce` gives, even if it is cut short; then pass on its error."""
    from cobeam.running.run import Interrupted
    from cobeam_base.errors import RunError

    try:
        result = produce()
    except (RunError, Interrupted) as error:
        if error.result:
            _hand_over(error.result, path, trace, as_json)
        raise
    _hand_over(result, path, trace, as_json)


def _hand_over(result: Result, path: Path | None, trace: Path | None, as_json: bool) -> None:
    from cobeam.results.tracing import save_trace

    try:  # saving comes first, so that a closed pipe loses nothing
        if path:
            result.save(path)
        if trace:
            save_trace(result, trace)
    finally:
        if as_json:
            print_json(result.to_dict())
        else:
            print_result(result)
    for text in result.warnings:
        warn(text)
    for saved in filter(None, (path, trace)):
        note(f"saved {saved}")


def print_result(result: Result) -> None:
    power, users = result.power, len(result.rates)
    rows = [
        (
            k,
            f"{rate:.4f}",
            "–" if result.mrt_rates is None else f"{result.mrt_rates[k]:.4f}",
            f"{power[k]:.3g}" if power[k] >= 0 else "–",
        )
        for k, rate in enumerate(result.rates[:_MOST_USERS_SHOWN])
    ]
    print_columns(("user", "rate, bit/s/Hz", "with MRT", "power, W"), rows)
    if users > _MOST_USERS_SHOWN:
        say(f"  and {users - _MOST_USERS_SHOWN} more users: see --out or --json")
    say("")
    for name, text in _summary(result):
        say(f"{name:<9}{text}")


def _summary(result: Result) -> list[tuple[str, str]]:
    named = result.settings["utility"]
    utility = (
        f"{result.utility:.4f} bit/s/Hz ({named if isinstance(named, str) else f'β = {named:g}'})"
    )
    if (mrt := result.mrt_utility) is not None:
        utility += f"; MRT gives {mrt:.4f}"
    if result.driver == "evaluate":
        return [("utility", utility)]
    traffic, seconds = result.traffic, result.seconds
    clock = " on the simulated clock" if seconds.simulated else ""
    return [
        ("utility", utility),
        ("rounds", f"{result.rounds} of {result.algorithm}; stop: {result.stop}"),
        (
            "traffic",
            f"{traffic.values:,} values in {traffic.messages:,} messages, "
            f"{traffic.bytes:,} bytes, {result.hops:,} hops in sequence",
        ),
        (
            "time",
            f"{seconds.coordination:.3f} s to coordinate{clock} ({seconds.computing:.3f} "
            f"computing, {seconds.waiting:.3f} waiting); {seconds.total:.2f} s in all",
        ),
    ]
