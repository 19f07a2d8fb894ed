"""A small HTTP server that no client can turn against the run that shares its process.

`http.server` spends a thread on each client, and whatever time they ask for. This has one thread,
a few connections, and a ration of processor time, as that time is taken from the run's.
"""

import contextlib
import errno
import selectors
import socket
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from http import HTTPStatus
from typing import NamedTuple

from cobeam_base.errors import InputError
from protocol.runtime.addresses import is_wildcard, join_address, split_address

MOST_CLIENTS = 16
CPU_SHARE = 0.03
_SAVED_UP_S = 0.05  # of processor time, so that a quiet client is answered at once
_PATIENCE_S = 20.0
_LONGEST_REQUEST = 16_384


class Document(NamedTuple):
    body: bytes
    headers: Mapping[str, str]


@dataclass
class _Client:
    came_at: float
    request: bytes = b""
    unsent: memoryview | None = None


class Server:
    def __init__(self, address: str, find: Callable[[str], Document | None]):
        """`find` gives the document at a path. It is called in the server's thread."""
        host, self._listener = _listen(address)
        self.url = f"http://{join_address(host, self._listener.getsockname()[1])}/"
        self._find = find
        self._clients: dict[socket.socket, _Client] = {}  # the oldest first
        self._closing = threading.Event()
        self._bell, self._rope = socket.socketpair()
        self._selector = selectors.DefaultSelector()
        for one in (self._listener, self._bell):
            self._selector.register(one, selectors.EVENT_READ)
        self._thread = threading.Thread(target=self._serve, name="cobeam monitor", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._rope.close()
        self._thread.join()
        for one in (*self._clients, self._listener, self._bell):
            one.close()
        self._selector.close()

    def _serve(self) -> None:
        credit_s, spent_s, now = _SAVED_UP_S, time.thread_time(), time.monotonic()
        while not self._closing.is_set():
            for key, _ in self._selector.select(_PATIENCE_S):
                if key.fileobj is self._listener:
                    self._accept()
                elif isinstance(key.fileobj, socket.socket) and key.fileobj in self._clients:
                    self._attend(key.fileobj)
            before_s, before, spent_s, now = spent_s, now, time.thread_time(), time.monotonic()
            for one, client in list(self._clients.items()):
                if now - client.came_at > _PATIENCE_S:
                    self._drop(one)
            earned_s = CPU_SHARE * (now - before)
            credit_s = min(credit_s + earned_s, _SAVED_UP_S) - (spent_s - before_s)
            if credit_s < 0:
                self._closing.wait(max(-credit_s / CPU_SHARE, 0.05))

    def _accept(self) -> None:
        try:
            one, _ = self._listener.accept()
        except OSError:
            return
        if len(self._clients) >= MOST_CLIENTS:  # so those that stall cannot keep others out
            self._drop(next(iter(self._clients)))
        one.setblocking(False)
        self._clients[one] = _Client(time.monotonic())
        self._selector.register(one, selectors.EVENT_READ)

    def _attend(self, one: socket.socket) -> None:
        client = self._clients[one]
        try:
            if client.unsent is None:
                received = one.recv(_LONGEST_REQUEST)
                client.request += received
                if not received or len(client.request) > _LONGEST_REQUEST:
                    self._drop(one)
                    return
                if b"\n\n" not in client.request.replace(b"\r", b""):
                    return
                client.unsent = memoryview(self._answer(client.request))
                self._selector.modify(one, selectors.EVENT_WRITE)
            client.unsent = client.unsent[one.send(client.unsent) :]
            if not client.unsent:
                self._drop(one)
        except BlockingIOError:
            pass
        except OSError:
            self._drop(one)

    def _answer(self, request: bytes) -> bytes:
        words = request.partition(b"\n")[0].decode("latin-1").split()
        if len(words) != 3:
            return _response(HTTPStatus.BAD_REQUEST)
        method, target, _ = words
        if method not in ("GET", "HEAD"):
            return _response(HTTPStatus.METHOD_NOT_ALLOWED)
        try:
            document = self._find(target.partition("?")[0])
        except Exception:  # a fault of one page must not end the others
            return _response(HTTPStatus.INTERNAL_SERVER_ERROR, with_body=method == "GET")
        status = HTTPStatus.OK if document else HTTPStatus.NOT_FOUND
        return _response(status, document, with_body=method == "GET")

    def _drop(self, one: socket.socket) -> None:
        self._selector.unregister(one)
        del self._clients[one]
        with contextlib.suppress(OSError):
            one.close()


def _response(
    status: HTTPStatus, document: Document | None = None, with_body: bool = True
) -> bytes:
    body, own = document or (f"{status.phrase}\n".encode(), {"Content-Type": "text/plain"})
    headers = {
        **own,
        "Content-Length": len(body),
        "Allow": "GET, HEAD",
        "Cache-Control": "no-store",
        "Connection": "close",
        "X-Content-Type-Options": "nosniff",
    }
    lines = [f"HTTP/1.1 {status.value} {status.phrase}", *(f"{k}: {v}" for k, v in headers.items())]
    head = "\r\n".join([*lines, "", ""]).encode()
    return head + body if with_body else head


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
        raise InputError(f"--monitor cannot listen on {address}: {why}. {advice}") from None
    listener.setblocking(False)
    return socket.gethostname() if is_wildcard(host) else host, listener
