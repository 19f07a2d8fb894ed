"""Frames between processes, over ZeroMQ.

A node with peers listens on one ROUTER, and has a DEALER to each node that it sends to. The
coordinator has only its ROUTER, and answers on the connection that a station opened. Nothing here
blocks: a frame that cannot be queued is lost, and the protocol asks for it again.
"""

import contextlib
import errno
import os
import queue
import socket as sockets
import struct
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import zmq
from zmq.utils import z85

from cobeam_base.errors import InputError, RunError
from protocol import nodes
from protocol.messages import MAX_FRAME_BYTES
from protocol.nodes import COORDINATOR, Keyring, Origin, describe, join_address
from protocol.runtime.tcp_info import Connections

_ROUTE = struct.Struct(">ciI")  # a routing id must not begin with a zero byte
_EVENT = struct.Struct("=Hi")  # of a socket's monitor: what happened, and to which descriptor
_LINGER_MS = 500
_BURST = 256  # frames taken from a socket at once, so that a flood cannot starve the clock
_SUSPICIOUS_HANDSHAKES = 5
_HANDSHAKE_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)

_PAUSE_S = 0.5  # between two lookups of one name


class Resolver:
    """Looks host names up away from ZeroMQ, whose one I/O thread would stall on a slow answer.

    Each lookup has a thread of its own, so that a name that hangs holds up no other.
    """

    def __init__(self, ipv6: bool):
        self.read_end, self._write_end = sockets.socketpair()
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
        found = dict(self._answers.get() for _ in self.read_end.recv(1024))
        self._asking -= found.keys()
        self._answered_at |= dict.fromkeys(found, time.monotonic())
        return found

    def close(self) -> None:
        self.read_end.close()
        self._write_end.close()

    def _look_up(self, name: str, wait: float) -> None:
        time.sleep(max(wait, 0.0))
        address = None
        for family in (sockets.AF_INET6, sockets.AF_INET) if self._ipv6 else (sockets.AF_INET,):
            with contextlib.suppress(OSError, UnicodeError):
                found = sockets.getaddrinfo(name, None, family, sockets.SOCK_STREAM)
                address = str(found[0][4][0])
                break
        self._answers.put((name, address))
        with contextlib.suppress(OSError):  # the role has ended meanwhile
            self._write_end.send(b".")


@dataclass
class _Connection:
    """The way to one node."""

    socket: "zmq.Socket[bytes]"
    host: str
    port: int
    ip: str | None = None
    """None while its name has not been resolved."""
    early: list[bytes] = field(default_factory=list)
    """What was sent meanwhile."""
    unresolved: bool = False
    """Whether the last lookup failed."""
    dialled_at: float = field(default_factory=time.monotonic)
    has_answered: bool = False


class Transport:
    def __init__(
        self, me: int, bind: str | None, keys: Keyring | None = None, *, ipv6: bool = False
    ):
        """Listen on `bind`. Port 0 takes any free one, and 7400+ the first free one from there.

        A node that nobody dials gives no `bind`, and opens no port. `ipv6` resolves names to IPv6.
        """
        self._me, self._keys, self._ipv6 = me, keys, ipv6
        self._route = _ROUTE.pack(b"c", me, int.from_bytes(os.urandom(4)))
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 16_384)
        self._poller = zmq.Poller()
        self._dialled: dict[int, _Connection] = {}
        self._watched: dict[zmq.Socket[bytes], int] = {}  # libzmq's news of each node's connection
        self._router: zmq.Socket[bytes] | None = None
        self._gate: zmq.Socket[bytes] | None = None
        self._resolver = Resolver(ipv6)
        self.watch(self._resolver.read_end.fileno())
        self.connections = Connections()
        """Each is counted at one end: the coordinator's, or else that of the node that dialled."""
        self._failed_handshakes = self._suspicions = self.port = 0
        self.reached = False
        """Whether a connection to the coordinator has ever come up."""
        self.refused_keys = 0
        """Connections turned away because their key is not on the list."""
        where = "only to its coordinator"
        if bind is not None:
            try:
                host, port = nodes.split_address(bind.removesuffix("+"))
                self.port = self._listen(host, range(port, 2**16 if bind[-1] == "+" else port + 1))
            except BaseException:
                self.close()
                raise
            where = f"on {join_address(host, self.port)}"
        how = "with CURVE" if keys else "without keys"
        self.description = f"{describe(me)} listens {where} {how}"

    @property
    def why_unreached(self) -> str:
        """Advice for when the coordinator has not been reached."""
        way = self._dialled[COORDINATOR]
        if way.unresolved or way.ip is None:
            return f"The name {way.host} does not resolve here. Check its spelling."
        return "Nothing has answered there. Check that the coordinator runs, and any firewall."

    def unreached(self, patience_s: float) -> tuple[int, str] | None:
        """A node that has taken no connection in so long a time, and its address."""
        dialled_by = time.monotonic() - patience_s
        for node, way in self._dialled.items():
            if not way.has_answered and way.dialled_at < dialled_by:
                return node, join_address(way.host, way.port)
        return None

    def connect(self, node: int, address: str) -> None:
        """Open the way to a node, or move it to a new address. Frames queue until it listens."""
        host, port = nodes.split_address(address)
        if host == "localhost":
            host = "::1" if self._ipv6 else "127.0.0.1"
        way = self._dialled.get(node)
        if way and (way.host, way.port) == (host, port):
            return
        try:
            if way:
                self._hang_up(node)
            self._dialled[node] = way = _Connection(self._dealer(node, host), host, port)
            if nodes.is_literal(host):
                self._dial(way, host)
            else:
                self._resolver.ask(host)
        except zmq.ZMQError as error:
            advice = "Raise `ulimit -n`." if error.errno == errno.EMFILE else "Check the address."
            raise RunError(
                f"cannot connect to {describe(node)} at {address}: {error.strerror}. {advice}"
            ) from None

    def send(self, to: int, frame: bytes, process: int = 0) -> None:
        way = self._dialled.get(to)
        with contextlib.suppress(zmq.Again):
            if self._router and self._me == COORDINATOR:
                self._router.send(_ROUTE.pack(b"c", to, process), zmq.DONTWAIT | zmq.SNDMORE)
                self._router.send(frame, zmq.DONTWAIT)
            elif way and way.ip:
                way.socket.send(frame, zmq.DONTWAIT)
            elif way and len(way.early) < _BURST:
                way.early.append(frame)

    def watch(self, descriptor: int) -> None:
        """Let a readable file descriptor end the wait in `receive`."""
        self._poller.register(descriptor, zmq.POLLIN)

    def receive(self, timeout_ms: int) -> tuple[list[tuple[Origin | None, bytes]], list[int]]:
        """The frames that have come, each with its origin, and the descriptors that are ready."""
        frames: list[tuple[Origin | None, bytes]] = []
        descriptors = []
        for ready, _ in self._poller.poll(timeout_ms):
            if ready == self._resolver.read_end.fileno():
                self._follow_names()
            elif isinstance(ready, int):
                descriptors.append(ready)
            elif self._router and ready is self._router:
                frames += map(self._identify, _drain(ready))
            elif self._gate and ready is self._gate:
                self._check_key(ready)
            elif ready in self._watched:
                for parts in _drain(ready):
                    self._take_news(self._watched[ready], *_EVENT.unpack(parts[0].bytes))
            else:
                frames += [
                    (Origin(COORDINATOR, 0) if len(parts) == 1 else None, parts[0].bytes)
                    for parts in _drain(ready)
                ]
        return frames, descriptors

    def close(self) -> None:
        for node in self._dialled.keys() - {COORDINATOR}:
            self._hang_up(node)  # a peer that still needed anything would have kept the run open
        self._context.destroy(_LINGER_MS)
        self._resolver.close()

    def _dealer(self, node: int, host: str) -> "zmq.Socket[bytes]":
        dealer = self._socket(zmq.DEALER, host)
        dealer.routing_id = self._route
        dealer.connect_timeout = 2000
        if self._keys:
            dealer.curve_serverkey = self._keys.public[node]
            dealer.curve_publickey = zmq.curve_public(self._keys.secret)
            dealer.curve_secretkey = self._keys.secret
        events = zmq.EVENT_CONNECTED | (0 if nodes.is_literal(host) else zmq.EVENT_CONNECT_RETRIED)
        if node == COORDINATOR:
            # The coordinator cannot dial, and an idle station sends nothing, so only these
            # probes would show that the other end gave this connection up during a cut.
            dealer.tcp_keepalive = dealer.tcp_keepalive_idle = dealer.tcp_keepalive_intvl = 1
            self._poller.register(dealer, zmq.POLLIN)
            events |= _HANDSHAKE_EVENTS
        self._follow(dealer, node, events)
        return dealer

    def _follow(self, socket: "zmq.Socket[bytes]", node: int, events: int) -> None:
        address = f"inproc://news-{os.urandom(8).hex()}"
        news = socket.get_monitor_socket(events | zmq.EVENT_DISCONNECTED, address)
        self._watched[news] = node
        self._poller.register(news, zmq.POLLIN)

    def _dial(self, way: _Connection, ip: str) -> None:
        if way.ip:
            way.socket.disconnect(f"tcp://{join_address(way.ip, way.port)}")
        way.socket.connect(f"tcp://{join_address(ip, way.port)}")
        way.ip = ip
        while way.early:
            way.socket.send(way.early.pop(0))

    def _hang_up(self, node: int) -> None:
        dealer, self.connections.are_whole = self._dialled.pop(node).socket, False
        for news in [news for news, watched in self._watched.items() if watched == node]:
            dealer.disable_monitor()
            self._poller.unregister(news)
            del self._watched[news]
            news.close(0)
        dealer.close(0)

    def _follow_names(self) -> None:
        answers = self._resolver.answers()
        for way in self._dialled.values():
            if way.host not in answers:
                continue
            ip = answers[way.host]
            way.unresolved = ip is None
            if ip and ip != way.ip:
                self._dial(way, ip)
            elif way.ip is None:
                self._resolver.ask(way.host)

    def _take_news(self, node: int, event: int, descriptor: int) -> None:
        if event == zmq.EVENT_ACCEPTED:
            self.connections.descriptors.add(descriptor)
        elif event == zmq.EVENT_DISCONNECTED:
            self.connections.descriptors.discard(descriptor)
            # Anyone may dial the coordinator and hang up, so it leaves this to the stations.
            self.connections.are_whole &= self._me == COORDINATOR
        elif event == zmq.EVENT_CONNECTED:
            self._dialled[node].has_answered = True
            if node != COORDINATOR:
                self.connections.descriptors.add(descriptor)
        elif event == zmq.EVENT_CONNECT_RETRIED:  # a restarted container may have a new address
            self._resolver.ask(self._dialled[node].host)
        else:
            self._check_handshake(event, self._dialled[node])

    def _socket(self, kind: int, host: str) -> "zmq.Socket[bytes]":
        socket = self._context.socket(kind)
        socket.ipv6 = self._ipv6 or ":" in host
        socket.linger = _LINGER_MS
        # A larger frame costs the connection, unseen. Up to here, the decoder drops and counts it.
        socket.maxmsgsize = 2 * MAX_FRAME_BYTES
        # After a cut, reconnect rather than sit out TCP's ever longer pauses between tries.
        socket.tcp_maxrt = 3000
        return socket

    def _listen(self, host: str, ports: range) -> int:
        self._router = router = self._socket(zmq.ROUTER, host)
        router.router_handover = True  # a process that reconnects keeps its routing id
        router.backlog = 1024
        if host == "localhost":  # libzmq binds addresses and interfaces, but not names
            host = "::1" if self._ipv6 else "127.0.0.1"
        if self._keys:
            self._gate = self._context.socket(zmq.REP)
            self._gate.bind("inproc://zeromq.zap.01")
            self._poller.register(self._gate, zmq.POLLIN)
            self._allowed = {z85.decode(key): node for node, key in self._keys.public.items()}
            router.curve_server, router.curve_secretkey = True, self._keys.secret
        self._poller.register(router, zmq.POLLIN)
        if self._me == COORDINATOR:
            self._follow(router, COORDINATOR, zmq.EVENT_ACCEPTED)
        for port in ports:
            try:
                router.bind(f"tcp://{join_address(host, port)}")
                break
            except zmq.ZMQError as error:
                if error.errno != errno.EADDRINUSE or port == ports[-1]:
                    raise InputError(
                        f"cannot listen on {join_address(host, port)}: {error.strerror}. "
                        "Choose a free port, and an IP address of this machine."
                    ) from None
        return int(router.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def _check_key(self, gate: "zmq.Socket[bytes]") -> None:
        """Answer libzmq's ZAP request (RFC 27), naming the key's node as the connection's user."""
        version, request, *_, mechanism, key = gate.recv_multipart()
        node = self._allowed.get(key) if mechanism == b"CURVE" else None
        self.refused_keys += node is None
        verdict = [b"400", b"unknown key", b""] if node is None else [b"200", b"", b"%d" % node]
        gate.send_multipart([version, request, *verdict, b""])

    def _identify(self, parts: list[zmq.Frame]) -> tuple[Origin | None, bytes]:
        route, body = parts[0].bytes, parts[-1]
        if len(parts) != 2 or len(route) != _ROUTE.size:
            return None, b""
        origin = Origin(*_ROUTE.unpack(route)[1:])
        # The routing id is only the sender's claim; the key is proof.
        if origin.node == COORDINATOR or (self._keys and body.get("User-Id") != str(origin.node)):
            return None, b""
        return origin, body.bytes

    def _check_handshake(self, event: int, way: _Connection) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.reached, self._failed_handshakes, self._suspicions = True, 0, 0
            return
        refused = f"refused by the coordinator at {join_address(way.host, way.port)}"
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise RunError(
                f"{refused}: the key of {describe(self._me)} is not on its list. "
                "Give every host its folder from the same cobeam deploy."
            )
        # A server with another key just hangs up. So does a port forwarder with nothing behind it
        # yet, which is no reason to give up.
        self._failed_handshakes += 1
        if self._failed_handshakes % _SUSPICIOUS_HANDSHAKES == 0:
            self._suspicions = self._suspicions + 1 if _greets(str(way.ip), way.port) else 0
        if self._suspicions > 1 or event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            raise RunError(
                f"{refused}: its key is not the one expected, or only one side uses keys. "
                "Give every host its folder from the same cobeam deploy."
            )


def _greets(host: str, port: int) -> bool:
    """Whether ZeroMQ answers there: its greeting begins with 0xFF (RFC 23)."""
    try:
        with sockets.create_connection((host, port), timeout=1) as connection:
            return connection.recv(1) == b"\xff"
    except OSError:
        return False


def _drain(socket: "zmq.Socket[bytes]") -> Iterator[list[zmq.Frame]]:
    for _ in range(_BURST):
        try:
            parts = [socket.recv(zmq.DONTWAIT, copy=False)]
        except zmq.Again:
            return
        while parts[-1].more:
            parts.append(socket.recv(copy=False))
        yield parts
