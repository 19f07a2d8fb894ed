"""What a role checks before it starts: its folder, its key, its row and its method."""

import contextlib
import hashlib
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cobeam.deploy import keys
from cobeam.deploy.role import ROLE_FILE, STATE_FOLDER, Role, contacts, read_role
from cobeam.running.fingerprint import fingerprint, release
from cobeam_base.errors import InputError
from cobeam_base.locks import locked
from protocol.nodes import COORDINATOR, describe
from protocol.runtime.addresses import is_loopback, is_wildcard, split_address
from protocol.runtime.keys import Keyring
from protocol.settings import class_name, is_custom
from scenarios.rows import StationRow, read_row

if TYPE_CHECKING:
    from cobeam_maths.interface import Method


def open_role(folder: Path, command: str, join_deadline: float | None, **given: str | None) -> Role:
    """The folder's role, with the addresses and the deadline that the command line overrules."""
    role = read_role(folder)
    wanted = "coordinator" if role.node == COORDINATOR else "agent"
    if command != wanted:
        raise InputError(f"{folder} holds {describe(role.node)}. Run it with cobeam {wanted}.")
    role = replace(role, **{name: text for name, text in given.items() if text is not None})  # type: ignore[arg-type]
    for address in (role.coordinator, role.advertise):
        if is_wildcard(split_address(address)[0]):
            raise InputError(f"nobody can dial {address}. Give the address that other hosts use.")
    if join_deadline is None:
        return role
    settings = replace(role.job.settings, join_deadline=join_deadline)
    return replace(role, job=replace(role.job, settings=settings))


def holding(folder: Path) -> contextlib.AbstractContextManager[None]:
    state = folder / STATE_FOLDER
    busy = f"this role is already running, with its state in {state}. Stop that one."
    return locked(state, busy, private=True)


def keyring(folder: Path, role: Role, insecure: bool) -> Keyring | None:
    """The role's secret key, and the public keys of those that it talks to."""
    if role.keys is None:
        listens = role.node == COORDINATOR or role.job.peers(role.node)
        exposed = role.bind if listens else role.coordinator
        if not (insecure or is_loopback(split_address(exposed)[0])):
            raise InputError(
                f"{folder} has no keys, so anyone who can reach {exposed} could read and steer "
                "the run. Deploy with keys, or add --insecure."
            )
        return None
    secret = keys.read_secret(folder)
    if keys.public_of(secret) != role.keys[role.node]:
        raise InputError(
            f"{folder / keys.SECRET_FILE} is not the key that {ROLE_FILE} lists for "
            f"{describe(role.node)}. Put the right key there, or deploy again with this one."
        )
    nodes = [role.node, *contacts(role.job, role.node)]
    public = {node: role.keys[node].encode() for node in nodes}
    return Keyring(secret.encode(), public)


def own_row(path: Path, role: Role) -> StationRow:
    if role.row_sha256 is None and not path.exists():
        raise InputError(f"{path} is missing: this station's owner brings it. {_remake(role)}.")
    row = read_row(path)
    if role.row_sha256 not in (None, hashlib.sha256(path.read_bytes()).hexdigest()):
        raise InputError(f"{path} belongs to another station or deployment. Copy the folder again.")
    return fitted(row, role, str(path))


def fitted(row: StationRow, role: Role, name: str) -> StationRow:
    """The row, if it agrees with the public settings. It gets their `rest`."""
    job, network = role.job, role.job.network
    users = network.link_user[network.links_from(role.node)]
    found = (row.station, *row.Q.shape[:2])
    expected = (role.node, len(users), job.antennas[role.node])
    if found != expected:
        sizes = "station {}, with {} links and {} antennas"
        holds, needs = sizes.format(*found), sizes.format(*expected)
        raise InputError(f"{name} is for {holds}, but this is {needs}. {_remake(role)}.")
    if not np.array_equal(row.users, users):
        stray = np.setdiff1d(row.users, users)[0]
        raise InputError(
            f"{name} has a link to user {stray}, which the deployment does not list. "
            "Keep to its links, or deploy again."
        )
    noise, rest = np.array(job.noise)[users], np.broadcast_to(job.rest or 0.0, network.users)[users]
    agrees = np.isclose(row.noise, noise, rtol=1e-9, atol=0)
    if not agrees.all():
        link = agrees.argmin()
        raise InputError(
            f"{name} gives user {users[link]} a noise of {row.noise[link]:.10g} W, but the "
            f"deployment says {noise[link]:.10g} W. {_remake(role)} and that --noise."
        )
    exceeds = row.rest > rest * (1 + 1e-9)
    if exceeds.any():
        link = exceeds.argmax()
        raise InputError(
            f"{name} gives user {users[link]} a rest of {row.rest[link]:.10g} W, but the "
            f"deployment allows for {rest[link]:.10g} W. Deploy again with the larger one."
        )
    if row.mean is not None and not job.direct_rays and job.settings.fading == "exact":
        raise InputError(
            f"{name} has direct rays, and the deployment has none, so its rates would not be "
            "promises. Deploy again from a scenario with rays, or with direct_rays in [public]."
        )
    if row.mean is None and job.direct_rays:
        row = replace(row, mean=np.zeros(row.Q.shape[:2], complex))
    return replace(row, rest=rest)


def _remake(role: Role) -> str:
    return f"Make it with cobeam scenario import --row {role.node}"


def agreed_method(role: Role, algorithm: str | None) -> "type[Method] | None":
    """A role file alone may neither run code, nor send away an owner's covariances."""
    from bs_agent.catalogue import load_class, method_for

    job, planned = role.job, role.job.settings.algorithm
    custom = None
    if algorithm is None:
        if role.node >= 0 and role.row_sha256 is None and job.method.ships_covariances:
            raise InputError(
                f"this job runs {planned}, which sends this station's covariances to other hosts. "
                f"If you agree, add: --algorithm {planned}"
            )
    elif class_name(algorithm) != class_name(planned) or is_custom(algorithm) != job.method.custom:
        raise InputError(f"this job runs {planned}, not {algorithm}. Deploy again to change it.")
    elif job.method.custom:
        custom = load_class(algorithm)
    method_for(job, custom)  # which refuses a user's method that was not named
    return custom


def code_of(custom: "type[Method] | None" = None) -> bytes:
    """What must be the same on every host: cobeam's release, then the user's method."""
    return release() + (bytes.fromhex(fingerprint(custom))[:4] if custom else b"")
