"""The monitor's three paths, which always tell of the newest View."""

import contextlib
import math
import sys
import threading
import time
from collections.abc import Iterator

from cobeam.monitor import metrics, page
from cobeam.monitor.server import Document, Server
from cobeam.monitor.view import View

_HTML = {"Content-Type": "text/html; charset=utf-8", "Content-Security-Policy": page.POLICY}
_METRICS = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
_PARTING_S = 1.5 * page.REFRESH_S


class Site:
    def __init__(self, address: str, view: View):
        """Raises InputError if it cannot listen there."""
        self.view = view
        """Replace it to show another."""
        self._refreshed_at = -math.inf
        self._is_last = False
        self._seen_last = threading.Event()
        self._has_failed = False
        self._server = Server(address, self._find)
        _say(f"monitor: {self._server.url}")

    def close(self) -> None:
        """A page that is open gets a moment in which to fetch how the run ended."""
        self._is_last = True
        try:
            if time.monotonic() - self._refreshed_at < 4 * page.REFRESH_S:
                self._seen_last.wait(_PARTING_S)
        finally:
            self._server.close()

    @contextlib.contextmanager
    def harmless(self) -> Iterator[None]:
        """For the monitor's work in the run's own thread, which no fault of it may end."""
        try:
            yield
        except Exception as error:
            if not self._has_failed:
                _say(f"warning: the monitor could not be updated ({error!r}). The run goes on.")
            self._has_failed = True

    def _find(self, path: str) -> Document | None:
        now = time.monotonic()
        if path == "/live":
            self._refreshed_at = now
            if self._is_last:
                self._seen_last.set()
        view = self.view
        age_s = max(now - view.taken_at, 0.0)
        if path == "/metrics":
            return Document(_encoded(metrics.text(view, age_s)), _METRICS)
        if path in ("/", "/live"):
            render = page.whole if path == "/" else page.live_part
            return Document(_encoded(render(view, age_s)), _HTML)
        return None


def _encoded(text: str) -> bytes:
    return text.encode(errors="replace")  # a file's name may not be Unicode


def _say(text: str) -> None:
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr, flush=True)
