"""A launcher's pipe to another machine or a container: the `Host` here, and the `relay` there.

The relay starts children as the launcher does at home. It passes their orders down and their news
up, and reads neither. One pipe serves all the stations of a host, for any number of runs.

When the pipe closes, the relay ends its children and itself. A cut link closes nothing, so both
ends also send pulses, and give up after a silence. This imports nothing heavy.
"""

import contextlib
import os
import queue
import selectors
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import msgpack

from cobeam.running.children import Children, Hear, usable_cores
from cobeam_base.errors import RunError

CONTAINERS_PIPE = Path("/pipe/launcher")
"""Where the stations of the root Compose file find their launcher."""
PIPE_CLOSED = CONTAINERS_PIPE.with_name("closed")
"""It exists once the launcher takes no more stations."""
CONTAINERS_PATIENCE_S = 600.0  # Compose starts the coordinator last, after every station
_PULSES = 8  # in the time after which the other end gives up
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Word(IntEnum):
    """What a frame on the pipe is for."""

    PULSE = 0
    GREETING = 1
    BEGIN = 2
    START = 3
    NEWS = 4
    END = 5
    """The launcher's order to end a run, and the relay's answer once it has."""


class Greeting(NamedTuple):
    """What a relay says of itself."""

    address: str
    launcher_address: str
    """The launching machine's, as this host sees it."""
    release: bytes
    machine: str
    """The same for hosts that share their cores, as containers do."""
    cores: int


def this_machine() -> str:
    return _BOOT_ID.read_text() if _BOOT_ID.exists() else socket.gethostname()


def hang_up(pipe: socket.socket) -> None:
    """Close a pipe, even though a `Line` holds copies of its descriptor."""
    with contextlib.suppress(OSError), pipe:
        pipe.shutdown(socket.SHUT_RDWR)


class Line:
    """One end of the pipe. It owns the two descriptors, and sending never blocks."""

    def __init__(self, reading: int, writing: int, patience_s: float):
        self.patience_s, self.fell_silent = patience_s, False
        self._reading = reading
        self._outgoing: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._write, args=(writing,), daemon=True).start()

    def send(self, word: Word, *parts: object) -> None:
        self._outgoing.put(msgpack.packb([word, *parts]))

    def frames(self) -> Iterator[list[Any]]:
        """Each frame but the pulses, until the pipe closes or falls silent."""
        unpacker = msgpack.Unpacker(max_buffer_size=0)
        with (
            contextlib.suppress(OSError, ValueError, TypeError),  # a login may print at any time
            open(self._reading, "rb", buffering=0) as stream,
            selectors.DefaultSelector() as selector,
        ):
            selector.register(stream, selectors.EVENT_READ)
            while selector.select(self.patience_s):
                if not (data := stream.read(1 << 16)):
                    return
                unpacker.feed(data)
                yield from (frame for frame in unpacker if frame[0] != Word.PULSE)
            self.fell_silent = True

    def _write(self, writing: int) -> None:
        with contextlib.suppress(OSError), open(writing, "wb") as stream:
            while True:
                try:
                    stream.write(self._outgoing.get(timeout=self.patience_s / _PULSES))
                except queue.Empty:
                    stream.write(msgpack.packb([Word.PULSE]))
                stream.flush()


class Host:
    """A machine or a container, on which a relay starts stations."""

    def __init__(self, name: str, pipe: socket.socket, patience_s: float):
        pipe.setblocking(True)
        self.name = name
        self.failure: str | None = None
        """Why it can take no further part, in this run or another."""
        self._line = Line(os.dup(pipe.fileno()), os.dup(pipe.fileno()), patience_s)
        self._ends = threading.Semaphore(0)
        frames = self._line.frames()
        if (first := next(frames, None)) is None:
            raise RunError("it ended before it was ready")
        self.greeting = Greeting(*first[1:])
        self.address, self.launcher_address = self.greeting[:2]
        threading.Thread(target=self._listen, args=(frames,), daemon=True).start()

    def begin(self, hear: Hear, patience_s: float) -> None:
        """Begin a run, whose news goes to `hear`. Both ends give up after so long a silence."""
        self._hear, self._line.patience_s = hear, patience_s
        self._line.send(Word.BEGIN, patience_s)

    def start(self, node: int, name: str, orders: bytes) -> None:
        self._line.send(Word.START, node, name, orders)

    def end(self) -> None:
        """End the run's stations, and wait for the last of their news."""
        self._line.send(Word.END)
        if not self.failure:
            self._ends.acquire()

    def _listen(self, frames: Iterator[list[Any]]) -> None:
        try:
            for word, *news in frames:
                if word == Word.END:
                    self._ends.release()
                else:
                    self._hear(*news)
        finally:
            silence = f"has been silent for {self._line.patience_s:.3g} s"
            how = silence if self._line.fell_silent else "has closed"
            self.failure = f"the connection to this host {how}. Check that it is still up."
            self._ends.release()


def relay(line: Line, address: str, launcher_address: str, release: bytes = b"") -> NoReturn:
    """Start and end children as the launcher says, for as long as it is heard."""
    greeting = Greeting(address, launcher_address, release, this_machine(), usable_cores())
    line.send(Word.GREETING, *greeting)
    children = Children(lambda *news: line.send(Word.NEWS, *news))
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(1))
    with tempfile.TemporaryDirectory(prefix="cobeam-") as scratch:
        os.environ["TMPDIR"] = scratch  # a user's method is unpacked there, and must not stay
        try:
            for word, *parts in line.frames():
                if word == Word.BEGIN:
                    (line.patience_s,) = parts
                    line.send(Word.PULSE)  # the next one may be due sooner than it was
                elif word == Word.START:
                    children.start(*parts)
                else:
                    children.end()
                    line.send(Word.END)
        finally:
            children.end()
    os._exit(0)  # after a cut, the thread that writes may never return


def main() -> NoReturn:
    """Be a station's container of the root Compose file."""
    give_up_at = time.monotonic() + CONTAINERS_PATIENCE_S
    pipe = socket.socket(socket.AF_UNIX)
    while pipe.connect_ex(str(CONTAINERS_PIPE)):
        if PIPE_CLOSED.exists() or time.monotonic() > give_up_at:
            sys.exit("error: no coordinator waits for this station. Set CELLS, and not --scale.")
        time.sleep(0.2)
    line = Line(os.dup(pipe.fileno()), pipe.detach(), CONTAINERS_PATIENCE_S)
    relay(line, socket.gethostbyname(socket.gethostname()), "")


if __name__ == "__main__":
    main()
