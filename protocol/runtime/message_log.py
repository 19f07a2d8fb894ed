"""The file to which nodes add each message as they send it, so that a killed run leaves it."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cobeam_base.errors import InputError
from cobeam_base.records import Data

COLUMNS = ("sent", "received", "sender", "receiver", "kind", "bytes", "round", "values")
MAX_BYTES = 256 << 20
ROLLING_BYTES = 32 << 20


class MessageLog:
    """A line a message: CSV if the name ends in .csv, and else JSON. Processes may share it.

    It takes no more once it has MAX_BYTES, or once a write fails: a log must not end a run.
    """

    def __init__(self, path: str | os.PathLike[str]):
        self.path = Path(path)
        self.is_csv = self.path.suffix.lower() == ".csv"
        self._full = False

    def __call__(self, entry: Data) -> None:
        if self._full:
            return
        line = ",".join(map(str, cells(entry))) if self.is_csv else json.dumps(entry)
        try:
            # One unbuffered write to the end, so that the lines of two processes never mix.
            with self.path.open("ab", buffering=0) as file:
                self._full = file.tell() + len(line) >= MAX_BYTES
                if not self._full:
                    file.write(f"{line}\n".encode())
        except OSError:
            self._full = True

    def entries(self) -> Iterator[Data]:
        """The `sender`, `receiver`, `kind` and `values`, at least, of each whole line."""
        with contextlib.suppress(OSError), self.path.open(errors="replace") as lines:
            for line in lines:
                with contextlib.suppress(ValueError):  # the heading, or a line that a kill cut
                    yield _from_csv(line) if self.is_csv else json.loads(line)


def rolling_log(path: Path) -> Callable[[Data], None]:
    """The log of one process that never ends, in JSON lines. It keeps the newest messages.

    At ROLLING_BYTES the file replaces the one before, as NAME.1. A line that fails is dropped.
    """
    import logging.handlers

    file = logging.handlers.RotatingFileHandler(path, "a", ROLLING_BYTES, backupCount=1, delay=True)
    file.handleError = lambda record: None  # type: ignore[method-assign]
    return lambda entry: file.emit(logging.makeLogRecord({"msg": json.dumps(entry)}))


def check_rolling(path: Path) -> Path:
    if path.suffix.lower() != ".jsonl":
        raise InputError(
            "a continuous deployment's trace never ends, so it is in JSON lines. "
            f"Give --trace a name such as trace.jsonl, not {path.name}."
        )
    return path


def start_log(path: Path | None, private: bool = True) -> MessageLog | None:
    """An empty log, for a new run. None for a pipe or a device, which could not be read back.

    Its values tell of the channels, so a new one is `private`. The finished trace keeps that mode.
    """
    if path is None or (path.exists() and not path.is_file()):
        return None
    log = MessageLog(path)
    with contextlib.suppress(OSError):  # saving the finished trace will say what is wrong
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(0o600 if private else 0o666)
        path.write_text(f"{','.join(COLUMNS)}\n" if log.is_csv else "")
    return log


def cells(entry: Data) -> list[Any]:
    """A message as a row of COLUMNS. Its values share one cell, with spaces between."""
    row = ["" if entry.get(name) is None else entry[name] for name in COLUMNS]
    return [*row[:-1], " ".join(map(repr, row[-1]))]


def _from_csv(line: str) -> Data:
    entry: Data = dict(zip(COLUMNS, line.split(","), strict=True))
    return entry | {"values": [float(text) for text in entry["values"].split()]}
