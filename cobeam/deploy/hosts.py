"""A deployment on separate machines, from a list of hosts or a hosts file.

A `Placement` says which host carries which roles, and at what addresses. `lay_out` then gives a
folder for each host, and the commands to run in it.
"""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bs_agent.process import Addresses
from cobeam.deploy.deployment import Deployment
from cobeam.deploy.role import SECRET_FILE, checked_keys, name_of, new_secret, node_named, public_of
from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.reading import naming, read_toml
from protocol.nodes import (
    CENTRE,
    COORDINATOR,
    describe,
    is_literal,
    is_loopback,
    is_wildcard,
    join_address,
    split_address,
)
from scenarios.readers.hosts import listed_hosts

FIRST_PORT = 7400
HOSTS_FORMAT = 1
_NAME = re.compile(r"\w[\w.-]*", re.ASCII)


@dataclass(frozen=True)
class Host:
    name: str
    """Of its folder."""
    address: tuple[str, int]
    """What the others dial. Its roles take this port and the next ones, in order."""
    bind: tuple[str, int]
    nodes: tuple[int, ...]

    def addresses(self, node: int) -> dict[str, str]:
        offset = self.nodes.index(node)
        ends = {"advertise": self.address, "bind": self.bind}
        return {end: join_address(host, port + offset) for end, (host, port) in ends.items()}


@dataclass(frozen=True)
class Placement:
    hosts: Sequence[Host]
    ipv6: bool = False
    keys: dict[int, str] = field(default_factory=dict)
    """The public keys of those roles whose owners made their own."""
    public: dict[str, Any] | None = None
    """The public settings that stand in for a scenario."""
    caveats: Sequence[Caveat] = ()

    @property
    def stations(self) -> int:
        return sum(node >= 0 for host in self.hosts for node in host.nodes)


def from_list(text: str, stations: int) -> Placement:
    """The coordinator on the first host, and the stations shared among all, in order.

    `text` lists them with commas, or names a file that lists them.
    """
    addresses, caveats = listed_hosts(text)
    if len(addresses) > stations + 1:
        raise InputError(
            f"--hosts lists {len(addresses)} hosts for {stations} stations and a coordinator. "
            "List fewer."
        )
    carriers = min(len(addresses), stations)
    shares: list[list[int]] = [[COORDINATOR], *([] for _ in addresses[1:])]
    for station in range(stations):
        shares[len(addresses) - carriers + station * carriers // stations].append(station)
    hosts = [_parse_host({"address": a}, s, False) for a, s in zip(addresses, shares, strict=True)]
    if len({is_loopback(host.address[0]) for host in hosts}) > 1:
        raise InputError(
            "--hosts mixes a loopback address with others, which cannot reach it. "
            "Name each host as the others know it."
        )
    return Placement(hosts, caveats=caveats)


def from_file(path: str) -> Placement:
    table = read_toml(path)
    with naming(path):
        values.only("key", table, ("format", "ipv6", "host", "keys", "public"))
        if values.whole("format", table.get("format", HOSTS_FORMAT)) != HOSTS_FORMAT:
            raise InputError(f"this cobeam reads hosts files of format {HOSTS_FORMAT}. Update it.")
        entries, ipv6, public = table.get("host"), table.get("ipv6", False), table.get("public")
        if not isinstance(entries, list) or not all(isinstance(one, dict) for one in entries):
            raise InputError("it needs a [[host]] table, with address and roles, for each host.")
        if not isinstance(ipv6, bool) or not isinstance(public, dict | None):
            raise InputError("ipv6 must be true or false, and [public] a table.")
        hosts = []
        for entry in entries:
            values.only("key in [[host]]", entry, ("address", "roles", "bind", "name"))
            if "address" not in entry or not isinstance(entry.get("roles"), list):
                raise InputError("each [[host]] needs an address, and roles such as [0, 1].")
            hosts.append(_parse_host(entry, [node_named(name) for name in entry["roles"]], ipv6))
        return Placement(hosts, ipv6, checked_keys(table.get("keys", {})), public)


def _parse_host(entry: dict[str, Any], nodes: list[int], ipv6: bool) -> Host:
    host, port = _parse_endpoint(entry["address"], FIRST_PORT)
    if is_wildcard(host):
        raise InputError(f"nobody can dial {host}. Give the address that the other hosts use.")
    six = ":" in host or (ipv6 and not is_literal(host))
    if host == "localhost":
        usual = "::1" if six else "127.0.0.1"
    else:
        usual = host if is_loopback(host) else "::" if six else "0.0.0.0"
    name = entry.get("name", re.sub(r"[:%]", "_", host))
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise InputError(f"{name!r} cannot name a host's folder. Use letters, digits, . - and _.")
    return Host(name, (host, port), _parse_endpoint(entry.get("bind", usual), port), tuple(nodes))


def _parse_endpoint(text: object, usual_port: int) -> tuple[str, int]:
    """HOST or HOST:PORT, where an IPv6 address needs its brackets only before a port."""
    host, port = str(text), usual_port
    if host.count(":") == 1 or "]:" in host:
        host, port = split_address(host)
    host = host.removeprefix("[").removesuffix("]")
    if not (isinstance(text, str) and port and (is_literal(host) or _NAME.fullmatch(host))):
        raise InputError(
            f"{text!r} is not a host. Write a name or an IP address, with :PORT if you wish."
        )
    if host.lower().rstrip(".") in ("localhost", "localhost.localdomain"):
        host = "localhost"
    return split_address(join_address(host, port))


def _with_distinct_names(hosts: list[Host]) -> list[Host]:
    """Hosts behind one address differ in their ports, and so do their folders."""
    names = Counter(host.name for host in hosts)
    return [
        replace(host, name=f"{host.name}-{host.address[1]}") if names[host.name] > 1 else host
        for host in hosts
    ]


def _hosts_for(nodes: list[int], placement: Placement) -> list[Host]:
    """The hosts, checked against a job's nodes. A centre with no host joins the coordinator."""
    placed = Counter(node for host in placement.hosts for node in host.nodes)
    for node in sorted({*nodes, *placed, *placement.keys}):
        if node > max(nodes):
            raise InputError(
                f"the hosts file names {describe(node)}, but the stations are 0 to {max(nodes)}."
            )
        if placed[node] > 1 or (placed[node] == 0 and node != CENTRE):
            raise InputError(
                f"the hosts file lists {describe(node)} {placed[node]} times. "
                "Put it in the roles of exactly one host."
            )
    unplaced = [node for node in nodes if not placed[node]]
    return [
        replace(host, nodes=(*host.nodes, *unplaced)) if COORDINATOR in host.nodes else host
        for host in placement.hosts
    ]


def _check_distinct(hosts: list[Host]) -> None:
    holders: dict[str, int] = {}
    for host in hosts:
        if max(host.address[1], host.bind[1]) + len(host.nodes) > 2**16:
            raise InputError(f"the ports of {host.name} run past 65535. Begin at a lower one.")
        for node in host.nodes:
            address = host.addresses(node)["advertise"]
            if holders.setdefault(address, node) != node:
                raise InputError(
                    f"{describe(holders[address])} and {describe(node)} would both be at "
                    f"{address}. Give one of their hosts another first port, as HOST:PORT."
                )
    for name, count in Counter(host.name for host in hosts).items():
        if count > 1:
            raise InputError(f"two hosts are named {name}. Give each a name of its own.")


def lay_out(
    deployment: Deployment, placement: Placement, insecure: bool
) -> tuple[dict[str, bytes], dict[str, list[str]]]:
    """The files by path, and the commands by host's folder."""
    nodes = deployment.job.nodes
    hosts = _with_distinct_names(_hosts_for(nodes, placement))
    _check_distinct(hosts)
    if insecure and placement.keys:
        raise InputError("--insecure would ignore the keys in the hosts file. Drop one of the two.")
    secrets = {n: new_secret() for n in nodes if n not in placement.keys and not insecure}
    known = placement.keys | {node: public_of(secret) for node, secret in secrets.items()}
    home = next(host for host in hosts if COORDINATOR in host.nodes)
    coordinator = home.addresses(COORDINATOR)["advertise"]
    files: dict[str, bytes] = {}
    commands = {}
    for host in hosts:
        carried = [node for node in host.nodes if node in nodes]
        for node in carried:
            addresses = Addresses(coordinator, **host.addresses(node), ipv6=placement.ipv6)
            folder = deployment.role_files(node, addresses, known)
            if node in secrets:
                folder[f"{name_of(node)}/{SECRET_FILE}"] = f"{secrets[node]}\n".encode()
            files |= {f"{host.name}/{path}": content for path, content in folder.items()}
        if set(carried) - {COORDINATOR}:
            for path, content in deployment.method.items():
                files[f"{host.name}/method/{path}"] = content
        if carried:
            lines = commands[host.name] = _commands(deployment, carried, insecure)
            files[f"{host.name}/commands.txt"] = "\n".join([*lines, ""]).encode()
    return files, commands


def _commands(deployment: Deployment, nodes: list[int], insecure: bool) -> list[str]:
    commands = []
    if COORDINATOR in nodes:
        flags = deployment.coordinator_flags(".", deployment.monitor)
        commands.append(["coordinator", name_of(COORDINATOR), *flags])
    if agents := [name_of(node) for node in nodes if node != COORDINATOR]:
        commands.append(["agent", *agents, *deployment.agent_flags("method")])
    consent = ["--insecure"] if insecure else []
    return [shlex.join(["cobeam", *words, *consent]) for words in commands]
