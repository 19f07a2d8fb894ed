"""Who is who: each node's number, address and key.

Stations are 0 to K − 1; the other two roles index a (K + 2)-list from its end. Addresses are as
users write them: HOST:PORT, or [IPv6]:PORT.
"""

import ipaddress
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cobeam_base.errors import InputError
from cobeam_maths import interface

CENTRE, COORDINATOR = interface.CENTRE, -1
ROLES = {"centre": CENTRE, "coordinator": COORDINATOR}


class Origin(NamedTuple):
    """Where a frame came from: a node, and the random number that names that node's process."""

    node: int
    process: int


def label(node: int) -> int | str:
    """A node as files name it: a station's number, "centre" or "coordinator"."""
    return next((name for name, number in ROLES.items() if number == node), node)


def describe(node: int) -> str:
    """A node as messages to the user name it."""
    return {CENTRE: "the control centre", COORDINATOR: "the coordinator"}.get(
        node, f"station {node}"
    )


@dataclass(frozen=True)
class Keyring:
    """Keys are 40 characters of Z85, as `zmq.curve_keypair` makes them."""

    secret: bytes = field(repr=False)
    public: Mapping[int, bytes]
    """Every node's public key. Nobody else may connect."""


def split_address(address: str) -> tuple[str, int]:
    """The host and port of `host:port` or `[IPv6]:port`."""
    host, _, port = address.rpartition(":")
    bare = host.removeprefix("[").removesuffix("]")
    plain = bare and all(c.isascii() and (c.isalnum() or c in "._-:%*") for c in bare)
    if not (plain and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 2**16):
        raise InputError(f"{address!r} is not an address. Write HOST:PORT, or [IPv6]:PORT.")
    if ":" in bare and bare == host:
        raise InputError(f"{address!r} is ambiguous. Write an IPv6 address as [{host}]:{port}.")
    return bare, int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_literal(host: str) -> bool:
    """Whether `host` is an IP address, and not a name."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_loopback(host: str) -> bool:
    return ipaddress.ip_address(host).is_loopback if is_literal(host) else host == "localhost"


def is_wildcard(host: str) -> bool:
    """Whether `host` means every address of a machine, which can be bound but not dialled."""
    return ipaddress.ip_address(host).is_unspecified if is_literal(host) else host == "*"
