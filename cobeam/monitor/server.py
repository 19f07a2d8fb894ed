"""The monitor's read-only HTTP server, whose three paths tell of the newest Snapshot.

It shares a process with the run, so whatever time it spends is taken from the run's.

On a loopback address it answers only to loopback names and the name that it was given, or any web
page could point a name of its own there and read it. COBEAM_MONITOR_ON_LOOPBACK=1 applies that rule
on any address, for a container whose port is published on loopback.
"""

import contextlib
import errno
import logging
import math
import os
import re
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from http import HTTPStatus
from wsgiref.types import StartResponse, WSGIEnvironment

from waitress import create_server, wasyncore

from cobeam.monitor import metrics, page
from cobeam.monitor.snapshot import Snapshot
from cobeam_base.errors import InputError
from cobeam_base.options import spelt
from protocol.nodes import is_loopback, is_wildcard, join_address, split_address

CACHE_S = 0.5
_PAUSE_S = 0.02  # before each answer, so that all clients together get at most 50 a second
_PATHS: dict[str, tuple[Callable[[Snapshot, float], bytes], str]] = {
    "/": (partial(page.render, "page.html"), "text/html; charset=utf-8"),
    "/live": (partial(page.render, "live.html"), "text/html; charset=utf-8"),
    "/metrics": (metrics.render, "text/plain; version=0.0.4; charset=utf-8"),
}
_HEADERS = {
    "Allow": "GET, HEAD",
    "Cache-Control": "no-store",
    "Content-Security-Policy": page.POLICY,
    "X-Content-Type-Options": "nosniff",
}


class Server:
    def __init__(self, address: str, snapshot: Snapshot):
        """Raises InputError if it cannot listen there."""
        self.snapshot = snapshot
        """Replace it to show another."""
        self._host, listener = _listen(address)
        bound, port = listener.getsockname()[:2]
        # In a container it must listen on every address, although it is published on loopback.
        self._on_loopback = is_loopback(bound) or "COBEAM_MONITOR_ON_LOOPBACK" in os.environ
        self._cache: dict[str, tuple[float, bytes]] = {}
        self._refreshed_at, self._has_failed = -math.inf, False
        self._ended, self._ending_seen, self._closed = (threading.Event() for _ in range(3))
        self._sockets: dict[int, object] = {}
        logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # clients are meant to queue
        self._waitress = create_server(
            self._application, self._sockets, sockets=[listener], threads=1, channel_timeout=20
        )
        self._thread = threading.Thread(target=self._serve, name="cobeam monitor", daemon=True)
        self._thread.start()
        _say(f"monitor: http://{join_address(self._host, port)}/")

    def close(self) -> None:
        """A page that is open gets a moment in which to fetch how the run ended."""
        self._ended.set()
        try:
            if time.monotonic() - self._refreshed_at < 4 * page.REFRESH_S:
                self._ending_seen.wait(1.5 * page.REFRESH_S)
        finally:
            self._waitress.task_dispatcher.shutdown()
            self._closed.set()
            self._waitress.pull_trigger()
            self._thread.join()
            wasyncore.close_all(self._sockets)

    @contextlib.contextmanager
    def contain_faults(self) -> Iterator[None]:
        """No fault of the monitor may end the run."""
        try:
            yield
        except Exception as error:
            if not self._has_failed:
                _say(f"warning: the monitor could not be updated ({error!r}). The run goes on.")
            self._has_failed = True

    def _serve(self) -> None:
        """As waitress's own `run`, which only a signal can stop."""
        while not self._closed.is_set():
            wasyncore.loop(timeout=1, use_poll=True, map=self._sockets, count=1)

    def _application(self, request: WSGIEnvironment, start: StartResponse) -> list[bytes]:
        time.sleep(_PAUSE_S)
        method, path, form = request["REQUEST_METHOD"], request["PATH_INFO"], "text/plain"
        if not self._answers_to(request.get("HTTP_HOST", self._host)):
            status, body = HTTPStatus.FORBIDDEN, b"Ask for this page as localhost or 127.0.0.1.\n"
        elif method not in ("GET", "HEAD"):
            status, body = HTTPStatus.METHOD_NOT_ALLOWED, b"The monitor is read-only.\n"
        elif path not in _PATHS:
            status, body = HTTPStatus.NOT_FOUND, b"The monitor serves / and /metrics.\n"
        else:
            status, body = HTTPStatus.INTERNAL_SERVER_ERROR, b"This could not be drawn.\n"
            with self.contain_faults():
                status, body, form = HTTPStatus.OK, self._body(path), _PATHS[path][1]
        headers = _HEADERS | {"Content-Type": form, "Content-Length": str(len(body))}
        start(f"{status.value} {status.phrase}", list(headers.items()))
        return [] if method == "HEAD" else [body]

    def _answers_to(self, host: str) -> bool:
        """Any web page can point a name of its own at 127.0.0.1, and then read what is there."""
        name = re.sub(r":\d*$", "", host).strip("[]").removesuffix(".").lower()
        return not self._on_loopback or is_loopback(name) or name == self._host.lower()

    def _body(self, path: str) -> bytes:
        now, has_ended = time.monotonic(), self._ended.is_set()
        if path == "/live":
            self._refreshed_at = now
            if has_ended:
                self._ending_seen.set()
        if has_ended or path not in self._cache or now - self._cache[path][0] >= CACHE_S:
            render, snapshot = _PATHS[path][0], self.snapshot
            self._cache[path] = now, render(snapshot, max(now - snapshot.taken_at, 0.0))
        return self._cache[path][1]


def _say(text: str) -> None:
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def _listen(address: str) -> tuple[str, socket.socket]:
    """The host to name in a link, and a listening socket."""
    if not isinstance(address, str):
        raise InputError(f'monitor must be an address such as "127.0.0.1:8400", not {address!r}.')
    host, port = split_address(address)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(("" if host == "*" else host, port), family=family)
    except (OSError, TypeError) as error:  # TypeError is for a name that cannot be encoded
        why, advice = "it is not an address of this machine", "Try 127.0.0.1:8400."
        number = getattr(error, "errno", None)
        if number == errno.EADDRINUSE:
            why, advice = "the port is in use", "Give another, or 0 for any free one."
        elif number == errno.EACCES:
            why, advice = "the port needs privileges", "Give one above 1023."
        raise InputError(
            f"{spelt('monitor')} cannot listen on {address}: {why}. {advice}"
        ) from None
    return socket.gethostname() if is_wildcard(host) else host, listener
