"""From a command's work to its user: check the outputs, show progress, save, and then print."""

from __future__ import annotations

import contextlib
import json
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from os.path import realpath
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from cobeam.cli.output import note, print_columns, print_json, progress_bar, say, warn
from cobeam_base.caveats import UNSETTLED
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import set_aside
from protocol.runtime.system import until_saved
from scenarios.outputs import check_output

if TYPE_CHECKING:
    from cobeam.results.result import Result
    from protocol.runtime.effects import Notice, Progress, Show
    from scenarios.scenario import Scenario

Found = TypeVar("Found")
Save = Callable[[Path], None]


def read_scenario(path: Path | None) -> Scenario:
    """The scenario in a file, or the bundled one. Says what was taken for granted in the file."""
    from scenarios import opening, spec

    if path is None:
        return opening.example()
    scenario, notes, _ = spec.build({"file": path}, Path())
    for text in notes:
        note(text)
    return scenario


def open_scenario(path: Path | None) -> Scenario:
    """The same, with its warnings shown, less one that its results repeat."""
    scenario = read_scenario(path)
    for caveat in scenario.caveats:
        if caveat != UNSETTLED:
            warn(caveat.text)
    return scenario


def check_outputs(result_path: Path | None, trace_path: Path | None, *inputs: Path) -> None:
    """Refuse a bad output path before the work, not after it."""
    from cobeam.results import exports

    if result_path:
        exports.writer(check_output(result_path, "result", inputs))
    if trace_path:
        check_output(trace_path, "trace")
    if result_path and trace_path and realpath(result_path) == realpath(trace_path) != os.devnull:
        raise InputError("--out and --trace name one file, so the result would be lost.")


@contextlib.contextmanager
def run_progress(joins: bool = False, first_round: int = 0) -> Iterator[Show]:
    """Show a run's rounds and notices; that a station has joined, only with `joins`."""
    from protocol.runtime.effects import Notice

    with progress_bar() as show_line:

        def show(event: Progress | Notice) -> None:
            if isinstance(event, Notice):
                if joins or not event.is_routine:
                    note(event.text)
            elif event.round >= first_round:
                start = f"start {event.start}, " if event.start else ""
                slot = "" if event.slot is None else f"slot {event.slot} alone, "
                show_line(f"{slot}{start}round {event.round}: utility {event.utility:.5g} bit/s/Hz")

        yield show


@dataclass(frozen=True)
class Answer:
    """A result, a comparison or a track, as a command hands it over."""

    save: Save
    document: Callable[[], object]
    """What --json prints."""
    print_text: Callable[[], None]
    warnings: Sequence[str]
    failure: str | None = None
    """Why the work was cut short, if it was."""

    def hand_over(self, out: Path | None, as_json: bool, *others: tuple[Path, Save]) -> None:
        """Save first, so that a closed pipe loses nothing. Print even if saving fails.

        Work that was cut short never replaces work that was not.
        """
        saved, faults = [], []
        for path, save in [(out, self.save), *others] if out else others:
            try:
                if self.failure and path is out and _holds_finished_work(path):
                    note(f"the earlier {path} is now {set_aside(path)}")
                save(path)
                saved.append(path)
            except InputError as error:
                faults.append(str(error))
        if faults and out not in saved:
            faults.append(self._save_elsewhere())
        try:
            if as_json:
                print_json(self.document())
            else:
                self.print_text()
        finally:
            for text in self.warnings:
                warn(text)
            for path in saved:
                note(f"saved {path}")
            if faults:
                raise RunError(" ".join(filter(None, [self.failure, *faults])))

    def _save_elsewhere(self) -> str:
        """Keep what could not be written where it should be, and say what became of it."""
        name = time.strftime(f"cobeam-result-%Y%m%d-%H%M%S-{os.getpid()}.json")
        for folder in (Path.cwd, tempfile.gettempdir, Path.home):
            with contextlib.suppress(InputError, OSError, RuntimeError):
                self.save(Path(folder(), name))
                return f"The result is saved as {Path(folder(), name)} instead."
        note(json.dumps(self.document()))
        return "No folder could take the result, so it is printed above, as one line of JSON."


def _holds_finished_work(path: Path) -> bool:
    """Only a result can show that it is unfinished, so any other file counts as finished."""
    from cobeam.results.result import load_result

    with contextlib.suppress(InputError):
        return path.is_file() and load_result(path).failure is None
    return path.stat().st_size > 0


@until_saved()
def even_if_cut_short(produce: Callable[[], Found], hand_over: Callable[[Found], None]) -> None:
    """Hand over what `produce` gives, or what its error holds; then pass that error on."""
    try:
        found = produce()
    except (RunError, KeyboardInterrupt) as error:
        if so_far := getattr(error, "result", None):
            hand_over(so_far)
        raise
    hand_over(found)


def deliver(
    produce: Callable[[], Result], out: Path | None, trace: Path | None, as_json: bool
) -> None:
    """Save and print a run's result, and save its trace."""
    from cobeam.results.trace import Trace, save_trace

    def hand_over(result: Result) -> None:
        save = partial(save_trace, result.trace or Trace(messages=[], solves=[], clocks=[]))
        print_text = partial(print_result, result)
        answer = Answer(result.save, result.to_dict, print_text, result.warnings, result.failure)
        answer.hand_over(out, as_json, *([(trace, save)] if trace else []))

    even_if_cut_short(produce, hand_over)


def print_result(result: Result) -> None:
    from cobeam.results import overview

    if len(result.rates) <= overview.MOST_USERS_LISTED:
        print_columns(overview.user_columns(result))
    else:
        print_columns(overview.percentile_columns(overview.rate_columns(result), result.served))
        say(f"  over {result.served.sum():,} users; --out and --json list each one")
    say("")
    for name, (number, words) in overview.figures(result).items():
        say(f"{name:<9}{number} {words}")
