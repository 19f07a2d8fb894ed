"""Looking up host names away from ZeroMQ, whose one I/O thread would stall on a slow answer."""

import contextlib
import queue
import socket
import threading
import time

_PAUSE_S = 0.5  # between two lookups of one name


class Resolver:
    """Each lookup has a thread of its own, so that a name that hangs holds up no other."""

    def __init__(self, ipv6: bool):
        self.bell, self._rope = socket.socketpair()
        """Readable when `answers` has something to give."""
        self._ipv6 = ipv6
        self._answers: queue.SimpleQueue[tuple[str, str | None]] = queue.SimpleQueue()
        self._asking: set[str] = set()
        self._answered_at: dict[str, float] = {}

    def ask(self, name: str) -> None:
        if name not in self._asking:
            self._asking.add(name)
            wait = self._answered_at.get(name, -_PAUSE_S) + _PAUSE_S - time.monotonic()
            threading.Thread(target=self._look_up, args=(name, wait), daemon=True).start()

    def answers(self) -> dict[str, str | None]:
        """The IP address of each name that has been answered, or None if it has none."""
        found = dict(self._answers.get() for _ in self.bell.recv(1024))
        self._asking -= found.keys()
        self._answered_at |= dict.fromkeys(found, time.monotonic())
        return found

    def close(self) -> None:
        self.bell.close()
        self._rope.close()

    def _look_up(self, name: str, wait: float) -> None:
        time.sleep(max(wait, 0.0))
        address = None
        for family in (socket.AF_INET6, socket.AF_INET) if self._ipv6 else (socket.AF_INET,):
            with contextlib.suppress(OSError, UnicodeError):
                address = str(socket.getaddrinfo(name, None, family, socket.SOCK_STREAM)[0][4][0])
                break
        self._answers.put((name, address))
        with contextlib.suppress(OSError):  # the role has ended meanwhile
            self._rope.send(b".")
