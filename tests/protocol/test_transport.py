"""Hosts that are dialled by name. The names are answered here, and all lead to loopback."""

import contextlib
import socket
import threading
import time

import pytest

from protocol.runtime.transport import Transport


@pytest.fixture
def names(monkeypatch):
    """The address of each name. Any other hangs until the test has ended, and then fails."""
    known, ended = {}, threading.Event()

    def look_up(name, *_):
        if name not in known:
            ended.wait()
            raise socket.gaierror
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (known[name], 0))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    yield known
    ended.set()


def opened(node, bind):
    return contextlib.closing(Transport(node, bind))


def first_frame(receiver, sender, resend=None):
    give_up_at = time.monotonic() + 60
    while not (frames := receiver.receive(10)[0]):
        assert time.monotonic() < give_up_at
        sender.receive(10)
        if resend:
            sender.send(1, resend)
    return frames[0][1]


def test_a_name_that_hangs_holds_up_no_other(names):
    names["healthy"] = "127.0.0.1"
    with opened(0, None) as sender, opened(1, "127.0.0.1:0") as receiver:
        sender.connect(2, f"lost:{receiver.port}")
        sender.connect(1, f"healthy:{receiver.port}")
        sender.send(2, b"never")
        sender.send(1, b"sent before the name was known")
        assert first_frame(receiver, sender) == b"sent before the name was known"


def test_a_host_that_comes_back_at_another_address_is_found(names):
    names["station"] = "127.0.0.1"
    with opened(0, None) as sender:
        with opened(1, "127.0.0.1:0") as receiver:
            sender.connect(1, f"station:{receiver.port}")
            assert first_frame(receiver, sender, b"here") == b"here"
        names["station"] = "127.0.0.2"
        with opened(1, f"127.0.0.2:{receiver.port}") as receiver:
            assert first_frame(receiver, sender, b"there") in (b"here", b"there")
