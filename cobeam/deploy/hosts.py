"""A deployment on separate machines: a folder for each host, and the commands to run in it."""

import shlex

from bs_agent.process import Addresses
from cobeam.deploy import keys
from cobeam.deploy.deployment import Deployment
from cobeam.deploy.folder import File
from cobeam.deploy.placement import Placement
from cobeam.deploy.role import name_of, nodes_of
from cobeam_base.errors import InputError
from protocol.nodes import COORDINATOR


def lay_out(
    deployment: Deployment, placement: Placement, insecure: bool
) -> tuple[dict[str, File], dict[str, list[str]]]:
    """The files by path, and the commands by host's folder."""
    nodes = nodes_of(deployment.job)
    placement = placement.fitted(nodes)
    if insecure and placement.keys:
        raise InputError("--insecure would ignore the keys in the hosts file. Drop one of the two.")
    secrets = {n: keys.new_secret() for n in nodes if n not in placement.keys and not insecure}
    known = placement.keys | {node: keys.public_of(secret) for node, secret in secrets.items()}
    home = next(host for host in placement.hosts if COORDINATOR in host.nodes)
    coordinator = home.addresses(COORDINATOR)["advertise"]
    files: dict[str, File] = {}
    commands = {}
    for host in placement.hosts:
        carried = [node for node in host.nodes if node in nodes]
        for node in carried:
            addresses = Addresses(coordinator, **host.addresses(node), ipv6=placement.ipv6)
            folder = deployment.role_files(node, addresses, known)
            if node in secrets:
                folder[f"{name_of(node)}/{keys.SECRET_FILE}"] = f"{secrets[node]}\n".encode()
            files |= {f"{host.name}/{path}": File(data, True) for path, data in folder.items()}
        if set(carried) - {COORDINATOR}:
            for path, content in deployment.method.items():
                files[f"{host.name}/method/{path}"] = File(content)
        if carried:
            lines = commands[host.name] = _commands(deployment, carried, insecure)
            files[f"{host.name}/commands.txt"] = File("\n".join([*lines, ""]).encode())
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
