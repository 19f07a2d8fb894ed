"""A run on real processes: the coordinator in this one, and a child for each agent.

The stations are children of this process, or of a relay on another host. Either way each gets its
orders through a pipe. Every run has keys of its own, which exist only in memory.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Sequence

import zmq

from bs_agent.process import Addresses, Orders, Parcel, parcel
from bs_agent.user_methods import pack
from cobeam.monitor.hooks import Hooks
from cobeam.running.children import ENDED, Children, usable_cores
from cobeam.running.relay import Host
from cobeam_base.errors import RunError
from cobeam_base.options import flags_are_typed
from cobeam_maths.interface import Method
from coordinator.machine import Coordinator
from protocol.job import Job
from protocol.nodes import CENTRE, COORDINATOR, Keyring, describe, is_loopback, join_address
from protocol.runtime import storage
from protocol.runtime.effects import Effect
from protocol.runtime.loop import Loop, new_run_tag
from protocol.runtime.message_log import MessageLog
from protocol.runtime.system import reserve_open_files
from protocol.runtime.transport import Transport
from scenarios.rows import StationRow

_FIRST_PORT = 7400


class Placement:
    """Where each role runs. The stations are shared among any hosts, in order."""

    def __init__(self, job: Job, hosts: Sequence[Host]):
        count = min(len(hosts), job.stations)
        self.host_of = {k: hosts[k * count // job.stations] for k in range(job.stations) if hosts}
        self.hosts = list(dict.fromkeys(self.host_of.values()))

    @property
    def cores(self) -> int:
        """The cores that the stations can use. Containers share those of their machine."""
        machines: dict[str, list[int]] = defaultdict(list)
        for host in self.host_of.values():
            machines[host.greeting.machine].append(host.greeting.cores)
        return sum(min(len(each), max(each)) for each in machines.values()) or usable_cores()

    @property
    def bind(self) -> str:
        """Every role listens on all addresses, unless loopback is enough."""
        if not self.host_of:
            return "127.0.0.1:0"  # any free port
        used = {one for host in self.hosts for one in (host.address, host.launcher_address)}
        everywhere = "::" if any(":" in address for address in used) else "0.0.0.0"
        on_loopback = len(used) == 1 and is_loopback(min(used))
        return join_address(min(used) if on_loopback else everywhere, _FIRST_PORT) + "+"

    def addresses(self, node: int, coordinator_port: int) -> Addresses:
        seen_as = [host.launcher_address for host in self.hosts] or ["127.0.0.1"]
        own = launcher = here = min(seen_as, key=is_loopback)
        if host := self.host_of.get(node):
            launcher = host.launcher_address
            # A host that is reached on loopback is this machine, which the others know as `here`.
            own = here if is_loopback(host.address) and not is_loopback(here) else host.address
        return Addresses(join_address(launcher, coordinator_port), self.bind, join_address(own, 0))


def launch(
    job: Job,
    rows: Sequence[StationRow],
    custom: type[Method] | None,
    placement: Placement,
    hooks: Hooks,
    log: MessageLog | None,
) -> tuple[Coordinator, dict[int, bytes]]:
    """Run to the end. Returns the coordinator, and each station's last checkpoint."""
    for host in placement.hosts:
        if host.failure:
            raise RunError(f"{host.name}: {host.failure}")
    machine = Coordinator(job, new_run_tag(), metered=bool(hooks.watch))
    machine.host_names = {station: host.name for station, host in placement.host_of.items()}
    method = pack(custom) if custom else None
    pairs = {node: zmq.curve_keypair() for node in job.nodes}
    checkpoints: dict[int, bytes] = {}
    gone: dict[int, str] = {}  # why each agent has ended, the earliest first

    def hear(node: int, kind: int, content: bytes) -> None:
        """Called by the threads that read the agents' pipes."""
        if kind == Parcel.CHECKPOINT:
            checkpoints[node] = content
        elif kind == Parcel.MESSAGE and log:
            log(storage.loads(content))
        elif kind == ENDED:
            gone.setdefault(node, f"{describe(node)} {content.decode()}")
        else:
            gone[node] = f"{describe(node)} stopped: {storage.loads(content)}"
            if kind == Parcel.CUT_OFF and node in placement.host_of:
                placement.host_of[node].failure = gone[node]  # the next run would fare no better

    def keys_of(node: int) -> Keyring:
        return Keyring(pairs[node][1], {other: pairs[other][0] for other in job.contacts(node)})

    def start_agents(coordinator_port: int) -> None:
        description = job.to_dict()
        for node in job.agents:
            keys = keys_of(node)
            orders = Orders(
                job=description,
                row=None if node == CENTRE else vars(rows[node]),
                method=method,
                addresses=placement.addresses(node, coordinator_port),
                keys=(keys.secret, keys.public),
                reach_s=job.settings.deadline / 2 if placement.host_of else math.inf,
                logged=log is not None,
                flags=flags_are_typed(),
            )
            parent = placement.host_of.get(node) or children
            parent.start(node, describe(node), parcel(Parcel.ORDERS, orders))

    def check(now: float) -> list[Effect]:
        if hooks.watch:
            hooks.watch(machine)
        for station, host in placement.host_of.items():
            if host.failure:
                gone.setdefault(station, f"station {station} is lost: {host.failure}")
        return [one for lost in list(gone.items()) for one in machine.lose(now, *lost)]

    reserve_open_files(len(job.agents))
    transport = Transport(COORDINATOR, placement.bind, keys_of(COORDINATOR))
    machine.measure = transport.connections.measure
    children = Children(hear)
    try:
        with contextlib.closing(transport):
            for host in placement.hosts:
                host.begin(hear, 2 * job.silence_s)
            start_agents(transport.port)
            Loop(machine, transport, show=hooks.show, check=check, log=log).run()
    finally:
        children.end()
        for host in placement.hosts:
            host.end()
    return machine, {node: storage.loads(state) for node, state in checkpoints.items()}
