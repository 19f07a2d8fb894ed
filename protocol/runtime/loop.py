"""The thin loop that drives a state machine over real sockets, on the real clock."""

import contextlib
import heapq
import itertools
import os
import queue
import sys
import threading
import time
from collections.abc import Callable

from cobeam_base.records import Data
from protocol.runtime.effects import Connect, Effect, Exit, Machine, Notice, Save, Send, Show, Solve
from protocol.runtime.system import interrupts
from protocol.runtime.transport import Transport

_SWITCH_S = 5e-5
_EPOCH = time.time() - time.monotonic()


def clock() -> float:
    """Seconds that never step back, and that carry over to a restarted process."""
    return _EPOCH + time.monotonic()


def new_run_tag() -> int:
    """Random, with its top bit set so that it is never 0 and always takes the same bytes."""
    return int.from_bytes(os.urandom(4)) | 2**31


class Loop:
    def __init__(
        self,
        machine: Machine,
        transport: Transport,
        *,
        save: Callable[[Save], None] = lambda _: None,
        show: Show = lambda _: None,
        check: Callable[[float], list[Effect]] = lambda _: [],
        log: Callable[[Data], None] | None = None,
        signalled: Callable[[int], None] = lambda _: None,
        tick_s: float = 0.05,
    ):
        """`check` is called on every tick, for what only the process's owner can see.

        `signalled` gets a signal's number, just before the machine is interrupted.
        """
        self._signalled, self._tick_s, self._log = signalled, tick_s, log
        self._machine, self._transport = machine, transport
        self._save, self._show, self._check = save, show, check
        self._delayed: list[tuple[float, int, Send]] = []
        self._order = itertools.count()
        self._exit: Exit | None = None
        self._refused_keys = 0
        self._solver: _Solver | None = None
        self._cleanup = contextlib.ExitStack()

    def run(self) -> Exit:
        """Drive the machine until it exits. Signals reach it as interrupts."""
        machine = self._machine
        with interrupts() as signals, self._cleanup:
            self._apply(machine.start(clock()))
            tick_at = clock() + self._tick_s
            while not self._exit:
                frames, woken = self._transport.receive(self._patience_ms(tick_at))
                for origin, frame in frames:
                    self._apply(machine.receive(clock(), origin, frame))
                if woken and self._solver:
                    for tag, answer, took in self._solver.answers():
                        self._apply(machine.solved(clock(), tag, answer, took))
                self._release()
                if clock() >= tick_at:
                    self._tick(signals)
                    tick_at = clock() + self._tick_s
        return self._exit

    def _tick(self, signals: list[int]) -> None:
        if signals:
            self._signalled(signals.pop(0))
            self._apply(self._machine.interrupt(clock()))
        if self._transport.refused_keys > self._refused_keys:
            self._refused_keys = 2 * self._transport.refused_keys - 1  # a flood stays a few lines
            self._show(Notice("refused a connection whose key is not on the list"))
        self._apply(self._check(clock()))
        self._apply(self._machine.tick(clock()))

    def _patience_ms(self, tick_at: float) -> int:
        """How long to poll. Polling counts whole milliseconds, so the last part is slept."""
        if self._delayed and (wait := self._delayed[0][0] - clock()) < 1e-3:
            time.sleep(max(wait, 0.0))
            return 0
        wake_at = min(tick_at + 1e-3, self._delayed[0][0]) if self._delayed else tick_at + 1e-3
        return max(0, int((wake_at - clock()) * 1e3))

    def _release(self) -> None:
        while self._delayed and self._delayed[0][0] <= clock():
            send = heapq.heappop(self._delayed)[2]
            self._transport.send(send.to, send.frame, send.process)

    def _apply(self, effects: list[Effect]) -> None:
        for effect in effects:
            if self._exit:
                return
            match effect:
                case Send():
                    if effect.note and self._log:
                        self._log(effect.note)
                    heapq.heappush(self._delayed, (effect.due, next(self._order), effect))
                    self._release()
                case Solve():
                    if self._solver is None:
                        self._solver = _Solver(self._transport)
                        self._cleanup.callback(self._solver.close)
                    self._solver.submit(effect)
                case Save():
                    self._save(effect)
                case Connect():
                    for node, address in effect.addresses.items():
                        self._transport.connect(node, address)
                case Exit():
                    self._exit = effect
                case _:
                    self._show(effect)


class _Solver:
    """A thread for solves, so that a busy station still answers. Nothing waits for it to end."""

    def __init__(self, transport: Transport):
        self._jobs = queue.SimpleQueue[Solve | None]()
        self._answers = queue.SimpleQueue[tuple[tuple[int, ...], object, float]]()
        self._read_end, self._write_end = os.pipe()
        transport.watch(self._read_end)
        # Python asks a thread for its lock only after a whole interval without any release. A solve
        # that lets go and grabs it again more often than that could starve the sockets for seconds.
        self._usual_switch_s = sys.getswitchinterval()
        sys.setswitchinterval(_SWITCH_S)
        threading.Thread(target=self._work, daemon=True).start()

    def submit(self, solve: Solve) -> None:
        self._jobs.put(solve)

    def answers(self) -> list[tuple[tuple[int, ...], object, float]]:
        return [self._answers.get() for _ in os.read(self._read_end, 64)]

    def close(self) -> None:
        """A hub solves in the user's own process, which must be left as it was."""
        self._jobs.put(None)
        sys.setswitchinterval(self._usual_switch_s)

    def _work(self) -> None:
        while solve := self._jobs.get():
            began = time.perf_counter()
            answer = solve.work()
            self._answers.put((solve.tag, answer, time.perf_counter() - began))
            os.write(self._write_end, b".")
        os.close(self._read_end)
        os.close(self._write_end)
