"""A role's folder as its process uses it, and what that checks before it starts."""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from cobeam.deploy import keys
from cobeam.deploy.role import LOG_FILE, ROLE_FILE, STATE_FOLDER, Role, read_role
from cobeam.running.fingerprint import fingerprint, release
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import WriteError, write_atomic
from cobeam_base.locks import locked
from protocol.nodes import COORDINATOR, describe
from protocol.runtime.addresses import is_loopback, is_wildcard, split_address
from protocol.runtime.keys import Keyring
from protocol.runtime.message_log import MessageLog, begun_log
from protocol.runtime.state import StateFile
from scenarios.rows import StationRow

ENDED = "this run has ended. `docker compose up` starts a new one."


class RoleFolder:
    """The folder's role and keys, and the state that its process keeps there."""

    def __init__(
        self,
        path: Path,
        command: str,
        join_deadline: float | None,
        insecure: bool,
        fresh: bool,
        **addresses: str | None,
    ):
        """A deadline or an address that is not None overrules the role file's."""
        role = read_role(path)
        wanted = "coordinator" if role.node == COORDINATOR else "agent"
        if command != wanted:
            raise InputError(f"{path} holds {describe(role.node)}. Run it with cobeam {wanted}.")
        role = replace(role, **{end: to for end, to in addresses.items() if to is not None})  # type: ignore[arg-type]
        for address in (role.coordinator, role.advertise):
            if is_wildcard(split_address(address)[0]):
                raise InputError(f"nobody can dial {address}. Give the address that others use.")
        if join_deadline is not None:
            settings = replace(role.job.settings, join_deadline=join_deadline)
            role = replace(role, job=replace(role.job, settings=settings))
        self.path, self.state, self.role, self._fresh = path, path / STATE_FOLDER, role, fresh
        self.keys = _keyring(path, role, insecure)

    def lock(self) -> contextlib.AbstractContextManager[None]:
        busy = f"this role is already running, with its state in {self.state}. Stop that one."
        return locked(self.state, busy, private=True)

    def state_file(self, depends_on: bytes) -> StateFile:
        store = StateFile(self.state, self.role.job, depends_on)
        if self._fresh:
            store.clear()
        return store

    def message_log(self, resumes: bool) -> MessageLog | None:
        """Where the role writes what it sends in one run, if the deployment keeps a trace."""
        if not self.role.job.settings.trace:
            return None
        return MessageLog(self.path / LOG_FILE) if resumes else begun_log(self.path / LOG_FILE)

    def has_ended(self) -> bool:
        """Whether the folder's only run is over. If it failed, that error is raised again."""
        marker = self.state / "ended"
        if not (self.role.once and marker.exists()):
            return False
        if failure := marker.read_text():
            raise RunError(f"this run has ended: {failure}")
        return True

    def mark_ended(self, failure: str = "") -> None:
        if self.role.once:
            with contextlib.suppress(WriteError):  # a restart then waits for a run in vain
                write_atomic(self.state / "ended", failure)


def _keyring(folder: Path, role: Role, insecure: bool) -> Keyring | None:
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
    secret, public = keys.read_secret(folder), role.public_keys
    if keys.public_of(secret) != public[role.node]:
        raise InputError(
            f"{folder / keys.SECRET_FILE} is not the key that {ROLE_FILE} lists for "
            f"{describe(role.node)}. Put the right key there, or deploy again with this one."
        )
    return Keyring(secret.encode(), {node: key.encode() for node, key in public.items()})


def check_row(row: StationRow, role: Role, name: str) -> StationRow:
    """The row, if it agrees with the public settings. It gets their `rest`."""
    job, network = role.job, role.job.network
    users = network.link_user[network.links_from(role.node)]
    found = (row.station, *row.Q.shape[:2])
    expected = (role.node, len(users), job.antennas[role.node])
    if found != expected:
        sizes = "station {}, with {} links and {} antennas"
        holds, needs = sizes.format(*found), sizes.format(*expected)
        raise InputError(f"{name} is for {holds}, but this is {needs}. {remake_hint(role)}.")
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
            f"deployment says {noise[link]:.10g} W. {remake_hint(role)} and that --noise."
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


def remake_hint(role: Role) -> str:
    return f"Make it with cobeam scenario import --row {role.node}"


def code_of(custom: type | None = None) -> bytes:
    """What must be the same on every host: cobeam's release, then the user's method."""
    return release() + (bytes.fromhex(fingerprint(custom))[:4] if custom else b"")
