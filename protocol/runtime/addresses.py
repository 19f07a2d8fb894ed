"""Addresses as users write them: HOST:PORT, or [IPv6]:PORT."""

import ipaddress

from cobeam_base.errors import InputError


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
