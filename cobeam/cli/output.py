"""Where commands print. Nothing is read as markup, so users' text stays text.

Rich draws the help, and progress on a terminal. Answers are plain, as loading it would add a
twentieth to a short run.
"""

import contextlib
import json
import math
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol

from cobeam_base.formats import cell


def say(text: str) -> None:
    """Print a line of a command's answer."""
    print(text, flush=True)


def note(text: str, end: str = "\n") -> None:
    """Print progress, which never mixes with the answer."""
    with contextlib.suppress(OSError):  # a closed pipe must not end the work
        print(text, end=end, file=sys.stderr, flush=True)


def warn(text: str) -> None:
    note(f"warning: {text}")


def print_json(document: object) -> None:
    say(json.dumps(document, allow_nan=False))


def print_columns(columns: Mapping[str, Iterable[object]], digits: int = 4) -> None:
    """A table that stays whole at any terminal width, and is quick with thousands of rows."""
    texts = [[name, *(cell(one, digits) for one in column)] for name, column in columns.items()]
    widths = [max(map(len, column)) for column in texts]
    say("\n".join("  ".join(map(str.rjust, line, widths)) for line in zip(*texts, strict=True)))


class ShowProgress(Protocol):
    def __call__(self, text: str, done: int = 0, total: int | None = None) -> None: ...


@contextlib.contextmanager
def progress_bar(every_s: float = 0.5) -> Iterator[ShowProgress]:
    """A bar on a terminal. Elsewhere it prints a line at most every `every_s`, and the last.

    What a user's method prints meanwhile goes to standard error, so as not to mix with --json.
    """
    shown_at = -math.inf

    def print_line(text: str, done: int = 0, total: int | None = None) -> None:
        nonlocal shown_at
        if done == total or time.monotonic() - shown_at > every_s:
            shown_at = time.monotonic()
            note(text)

    display = _rich_bar() if sys.stderr.isatty() else contextlib.nullcontext(print_line)
    with display as show, contextlib.redirect_stdout(sys.stderr):
        yield show


@contextlib.contextmanager
def _rich_bar() -> Iterator[ShowProgress]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn()
    console = Console(stderr=True, soft_wrap=True, markup=False)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)

        def show(text: str, done: int = 0, total: int | None = None) -> None:
            if not bar.tasks[task].description:  # work saved earlier says nothing of the speed
                bar.reset(task, completed=done)
            bar.update(task, description=text, completed=done, total=total)

        yield show
