"""Frames between processes, over ZeroMQ.

Each node listens on one ROUTER and has a DEALER to each node that it sends to. The coordinator
has only its ROUTER, and answers on the connection that a station opened. Nothing here blocks:
a frame that cannot be queued is lost, and the protocol asks for it again.
"""

import contextlib
import errno
import os
import socket as sockets
import struct
from collections.abc import Iterator
from typing import Any

import zmq
from zmq.utils import z85

from cobeam_base.errors import InputError, RunError
from protocol.codec import MAX_FRAME_BYTES
from protocol.nodes import COORDINATOR, Origin, describe
from protocol.runtime.addresses import join_address, split_address
from protocol.runtime.keys import Keyring

_ROUTE = struct.Struct(">ciI")  # a routing id must not begin with a zero byte
_LINGER_MS = 500
_BURST = 256  # frames taken from a socket at once, so that a flood cannot starve the clock
_SUSPICIOUS_HANDSHAKES = 5


class Transport:
    def __init__(self, me: int, bind: str, keys: Keyring | None = None, *, ipv6: bool = False):
        """Listen on `bind`, where port 0 takes a free one. `ipv6` resolves names to IPv6."""
        self._me, self._keys, self._ipv6 = me, keys, ipv6
        self._route = _ROUTE.pack(b"c", me, int.from_bytes(os.urandom(4)))
        self._context = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 16_384)
        self._poller = zmq.Poller()
        self._dealers: dict[int, zmq.Socket[bytes]] = {}
        self._gate: zmq.Socket[bytes] | None = None
        self._monitor: zmq.Socket[bytes] | None = None
        self._coordinator = ("", 0)
        self._failed_handshakes = self._suspicions = 0
        self.reached = False
        """Whether a connection to the coordinator has ever come up."""
        self.refused_keys = 0
        """Connections turned away because their key is not on the list."""
        host, port = split_address(bind)
        try:
            self.port = self._listen(host, port)
        except BaseException:
            self.close()
            raise
        how = "with CURVE" if keys else "without keys"
        self.description = f"{describe(me)} listens on {join_address(host, self.port)} {how}"

    @property
    def secured(self) -> bool:
        return self._keys is not None

    def connect(self, node: int, address: str) -> None:
        """Open the way to a node. Frames queue until it listens."""
        host, port = split_address(address)
        if node in self._dealers:
            return
        try:
            dealer = self._dealers[node] = self._socket(zmq.DEALER, host)
            dealer.routing_id = self._route
            dealer.connect_timeout = 2000
            if self._keys:
                dealer.curve_serverkey = self._keys.public[node]
                dealer.curve_publickey = zmq.curve_public(self._keys.secret)
                dealer.curve_secretkey = self._keys.secret
            if node == COORDINATOR:
                self._coordinator = host, port
                # The coordinator cannot dial, and an idle station sends nothing, so only these
                # probes would show that the other end gave this connection up during a cut.
                dealer.tcp_keepalive = dealer.tcp_keepalive_idle = dealer.tcp_keepalive_intvl = 1
                self._poller.register(dealer, zmq.POLLIN)
                self._monitor = dealer.get_monitor_socket(_HANDSHAKE_EVENTS)
                self._poller.register(self._monitor, zmq.POLLIN)
            dealer.connect(f"tcp://{join_address(host, port)}")
        except zmq.ZMQError as error:
            advice = "Raise `ulimit -n`." if error.errno == errno.EMFILE else "Check the address."
            raise RunError(
                f"cannot connect to {describe(node)} at {address}: {error.strerror}. {advice}"
            ) from None

    def send(self, to: int, frame: bytes, process: int = 0) -> None:
        with contextlib.suppress(zmq.Again):
            if self._me == COORDINATOR:
                self._router.send(_ROUTE.pack(b"c", to, process), zmq.DONTWAIT | zmq.SNDMORE)
                self._router.send(frame, zmq.DONTWAIT)
            elif to in self._dealers:
                self._dealers[to].send(frame, zmq.DONTWAIT)

    def watch(self, descriptor: int) -> None:
        """Let a readable file descriptor end the wait in `receive`."""
        self._poller.register(descriptor, zmq.POLLIN)

    def receive(self, timeout_ms: int) -> tuple[list[tuple[Origin | None, bytes]], list[int]]:
        """The frames that have come, each with its origin, and the descriptors that are ready."""
        frames: list[tuple[Origin | None, bytes]] = []
        descriptors = []
        for ready, _ in self._poller.poll(timeout_ms):
            if isinstance(ready, int):
                descriptors.append(ready)
            elif ready is self._router:
                frames += map(self._identify, _drain(ready))
            elif self._gate and ready is self._gate:
                self._check_key(ready)
            elif self._monitor and ready is self._monitor:
                self._check_handshake(ready)
            else:
                frames += [
                    (Origin(COORDINATOR, 0) if len(parts) == 1 else None, parts[0].bytes)
                    for parts in _drain(ready)
                ]
        return frames, descriptors

    def close(self) -> None:
        for node, dealer in self._dealers.items():
            if node != COORDINATOR:
                dealer.close(0)  # a peer that still needed anything would have kept the run open
        self._context.destroy(_LINGER_MS)

    def _socket(self, kind: int, host: str) -> "zmq.Socket[bytes]":
        socket = self._context.socket(kind)
        socket.ipv6 = self._ipv6 or ":" in host
        socket.linger = _LINGER_MS
        # A larger frame costs the connection, unseen. Up to here, the decoder drops and counts it.
        socket.maxmsgsize = 2 * MAX_FRAME_BYTES
        # After a cut, reconnect rather than sit out TCP's ever longer pauses between tries.
        socket.tcp_maxrt = 3000
        return socket

    def _listen(self, host: str, port: int) -> int:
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
        try:
            router.bind(f"tcp://{join_address(host, port)}")
        except zmq.ZMQError as error:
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

    def _identify(self, parts: list[Any]) -> tuple[Origin | None, bytes]:
        route, body = parts[0].bytes, parts[-1]
        if len(parts) != 2 or len(route) != _ROUTE.size:
            return None, b""
        origin = Origin(*_ROUTE.unpack(route)[1:])
        # The routing id is only the sender's claim; the key is proof.
        if origin.node == COORDINATOR or (self._keys and body.get("User-Id") != str(origin.node)):
            return None, b""
        return origin, body.bytes

    def _check_handshake(self, monitor: "zmq.Socket[bytes]") -> None:
        (event,) = struct.unpack_from("=H", monitor.recv_multipart()[0])
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.reached, self._failed_handshakes, self._suspicions = True, 0, 0
            return
        refused = f"refused by the coordinator at {join_address(*self._coordinator)}"
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            raise RunError(
                f"{refused}: the key of {describe(self._me)} is not on its list. "
                "Give every host its folder from the same cobeam deploy."
            )
        # A server with another key just hangs up. So does a port forwarder with nothing behind it
        # yet, which is no reason to give up.
        self._failed_handshakes += 1
        if self._failed_handshakes % _SUSPICIOUS_HANDSHAKES == 0:
            self._suspicions = self._suspicions + 1 if _greets(*self._coordinator) else 0
        if self._suspicions > 1 or event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
            raise RunError(
                f"{refused}: its key is not the one expected, or only one side uses keys. "
                "Give every host its folder from the same cobeam deploy."
            )


_HANDSHAKE_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


def _greets(host: str, port: int) -> bool:
    """Whether ZeroMQ answers there: its greeting begins with 0xFF (RFC 23)."""
    try:
        with sockets.create_connection((host, port), timeout=1) as connection:
            return connection.recv(1) == b"\xff"
    except OSError:
        return False


def _drain(socket: "zmq.Socket[bytes]") -> Iterator[list[Any]]:
    for _ in range(_BURST):
        try:
            parts = [socket.recv(zmq.DONTWAIT, copy=False)]
        except zmq.Again:
            return
        while parts[-1].more:
            parts.append(socket.recv(copy=False))
        yield parts
