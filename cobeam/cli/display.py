"""How a run looks in a terminal: its progress, and its result."""

from __future__ import annotations

import contextlib
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from os.path import realpath
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cobeam
from cobeam.cli.output import note, print_columns, print_json, say, warn
from cobeam_base.errors import InputError, RunError
from protocol.runtime.signals import until_saved

if TYPE_CHECKING:
    from cobeam.results.comparison import Comparison
    from cobeam.results.result import Result
    from cobeam.tracking.record import Track
    from protocol.runtime.effects import Notice, Progress
    from scenarios.scenario import Scenario

_DIGITS = {
    **dict.fromkeys(("user", "users", "station"), ""),
    **dict.fromkeys(("Mbit/s", "MRT, Mbit/s", "TDMA, Mbit/s"), ".2f"),
    "time, %": ".1f",
    "outage, %": ".2f",
    "power, W": ".3g",
}


class LiveProgress:
    """One line that is rewritten on a terminal; elsewhere, a new line at most twice a second."""

    def __init__(self, joins: bool = False):
        self._joins = joins
        self._shown_at = -1.0
        self._open = False

    def __call__(self, event: Progress | Notice) -> None:
        from protocol.runtime.effects import Notice, NoticeKind

        if isinstance(event, Notice):
            if self._joins or event.kind is not NoticeKind.JOINED:
                self.close()
                note(event.text)
            return
        start = f"start {event.start}, " if event.start else ""
        slot = "" if event.slot is None else f"slot {event.slot} alone, "
        line = f"{slot}{start}round {event.round}: utility {event.utility:.5g} bit/s/Hz"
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
    from cobeam_base.files import check_writable

    if result_path:
        exports.writer(check_writable(result_path))
    if trace_path:
        check_writable(trace_path)
    if result_path and trace_path and realpath(result_path) == realpath(trace_path) != os.devnull:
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


@until_saved()
def deliver(
    produce: Callable[[], Result], path: Path | None, trace: Path | None, as_json: bool
) -> None:
    """Show and save what `produce` gives, even if it is cut short; then pass on its error."""
    from cobeam.running.run import Interrupted

    try:
        result = produce()
    except (RunError, Interrupted) as error:
        if error.result:
            _hand_over(error.result, path, trace, as_json)
        raise
    _hand_over(result, path, trace, as_json)


def _hand_over(result: Result, path: Path | None, trace: Path | None, as_json: bool) -> None:
    from cobeam.results.trace import Trace, save_trace

    # Saving comes first, so that a closed pipe loses nothing.
    saved, failures = [], []
    write_trace = partial(save_trace, result.trace or Trace(messages=[], solves=[], clocks=[]))
    for target, write in ((path, result.save), (trace, write_trace)):
        try:
            if target:
                write(target)
                saved.append(target)
        except InputError as error:
            failures.append(str(error))
    if failures and path not in saved:
        failures.append(saved_elsewhere(result))
    try:
        if as_json:
            print_json(result.to_dict())
        else:
            print_result(result)
    finally:
        for text in result.warnings:
            warn(text)
        for target in saved:
            note(f"saved {target}")
        if failures:
            raise RunError(" ".join([*filter(None, [result.failure]), *failures]), result)


@contextlib.contextmanager
def saved_first(found: Track | Comparison, path: Path | None) -> Iterator[None]:
    """Save before the block prints, so that a closed pipe loses nothing. It prints in any case."""
    failure = None
    try:
        if path:
            found.save(path)
    except InputError as error:
        failure = f"{error} {saved_elsewhere(found)}"
    yield
    if failure:
        raise RunError(failure)


def saved_elsewhere(result: Result | Track | Comparison) -> str:
    """Keep a result that could not be written where it should be. Returns what became of it."""
    from cobeam.results.comparison import Comparison

    name = time.strftime(f"cobeam-result-%Y%m%d-%H%M%S-{os.getpid()}.json")
    for folder in (Path.cwd, tempfile.gettempdir, Path.home):
        with contextlib.suppress(InputError, OSError, RuntimeError):
            result.save(Path(folder(), name))
            return f"The result is saved as {Path(folder(), name)} instead."
    note(json.dumps(result.to_list() if isinstance(result, Comparison) else result.to_dict()))
    return "No folder could take the result, so it is printed above, as one line of JSON."


def print_result(result: Result) -> None:
    from cobeam.results import overview

    if len(result.rates) <= overview.MOST_USERS_LISTED:
        print_table(overview.user_columns(result))
    else:
        print_table(overview.percentile_columns(overview.rate_columns(result), result.served))
        say(f"  over {result.served.sum():,} users; --out and --json list each one")
    say("")
    for name, (number, words) in overview.figures(result).items():
        say(f"{name:<9}{number} {words}")


def print_table(columns: Mapping[str, Any]) -> None:
    """Columns of arrays, with the digits that their headings call for."""
    cells = [
        [format(value, _DIGITS.get(name, ".4f")).replace("nan", "–") for value in column.tolist()]
        for name, column in columns.items()
    ]
    print_columns(list(columns), list(zip(*cells, strict=True)))
