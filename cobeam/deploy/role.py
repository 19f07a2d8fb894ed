"""A role's folder: its role.json, its secret key, its row, and the state that its process keeps.

role.json holds the public job or a station's part of it, the addresses and the public keys. A key
is 40 characters of Z85, as ZeroMQ writes it (RFC 32).
"""

import contextlib
import os
import shlex
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import zmq
from zmq.utils import z85

from bs_agent.process import Addresses
from cobeam.running.fingerprint import fingerprint
from cobeam_base import records
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import WriteError, locked, set_aside, write_atomic
from cobeam_base.version import release_digest
from protocol import excerpts
from protocol.job import Job
from protocol.nodes import (
    COORDINATOR,
    ROLES,
    Keyring,
    describe,
    is_loopback,
    is_wildcard,
    label,
    split_address,
)
from protocol.runtime.effects import Notice, Show
from protocol.runtime.message_log import MessageLog, start_log
from protocol.runtime.storage import StateFile
from scenarios.rows import StationRow

ROLE_FILE = "role.json"
ROW_FILE = "row.npz"
RECEIPT_FILE = ".receipt"
LOG_FILE = "messages.jsonl"
BEAM_FILE = "beam.json"
RESULT_FILE = "result.json"
EPOCH_FILE = "epoch.json"
STATE_FOLDER = "state"
STATIONS_FOLDER = "stations"
"""Under Compose: where the host finds a folder for each station, with its beam."""
SECRET_FILE = "secret.key"
USER_ID = 10001
"""Of every role in its container, and of its group: the Dockerfile's USER."""
ENDED = "this run has ended. `docker compose up` starts a new one."


@dataclass(frozen=True, kw_only=True)
class Role:
    role: int | str
    """A station's number, "centre" or "coordinator"."""
    coordinator: str
    bind: str
    advertise: str
    ipv6: bool = False
    keys: dict[str, str] | None
    """The public keys by role: its own, and those of its contacts."""
    row_sha256: str | None
    """Of the row file. None where the station's owner brings the row, or may replace it."""
    once: bool = False
    """The folder serves one run, so that a restart policy cannot begin another."""
    continuous: bool = False
    """The role runs until it is stopped, and each new row begins an epoch."""
    job: Job
    excerpt: excerpts.Excerpt | None = None
    """Only in the file, if `job` is a station's part of the whole."""

    def __post_init__(self) -> None:
        if self.excerpt:
            object.__setattr__(self, "job", excerpts.widen(self.job, self.excerpt))
            object.__setattr__(self, "excerpt", None)
        if self.node not in self.job.nodes:
            raise ValueError(f"its job has no place for {describe(self.node)}")
        if self.keys is not None and self._needed_keys - checked_keys(self.keys).keys():
            raise ValueError("it lacks the key of a role that it talks to")

    @cached_property
    def node(self) -> int:
        return node_named(self.role)

    @property
    def addresses(self) -> Addresses:
        return Addresses(self.coordinator, self.bind, self.advertise, self.ipv6)

    @property
    def _needed_keys(self) -> set[int]:
        return {self.node, *self.job.contacts(self.node)}

    @property
    def public_keys(self) -> dict[int, str]:
        """By node. Nobody else may connect, whatever else the file lists."""
        listed = checked_keys(self.keys or {})
        return {node: key for node, key in listed.items() if node in self._needed_keys}

    def with_keys(self, public: Mapping[int, str]) -> "Role":
        """The same, with those of every node's public keys that it needs."""
        return replace(self, keys={str(label(n)): public[n] for n in sorted(self._needed_keys)})

    def to_json(self) -> str:
        job, excerpt = self.job, None
        if excerpts.has_excerpt(job, self.node):
            job, excerpt = excerpts.cut(job, self.node)
        data = {item.name: getattr(self, item.name) for item in fields(self)}
        data |= {"job": job.to_dict(), "excerpt": records.plain(excerpt)}
        return records.encode({ROLE.key: ROLE.format} | data)


# Formats 2 and 3 only added fields, whose defaults are right for the earlier ones.
ROLE = records.Kind("role", Role, "role_format", "Run cobeam deploy again.", (dict, dict))


@dataclass(frozen=True)
class Receipt:
    """What a running station has made of the last file that it found in row.npz."""

    written_ns: int
    """When that file was written."""
    refusal: str | None
    row: str
    """The `row_digest` of the last one that it took."""


RECEIPT = records.Kind("receipt", Receipt, "receipt_format", "Restart the station.")


def row_digest(name: bytes) -> str:
    """What beam.json and epoch.json call a row: the first 16 digits of its SHA-256."""
    return name[:8].hex()


def name_of(node: int) -> str:
    """What a role's folder, service and volume are called."""
    return f"station-{node}" if node >= 0 else str(label(node))


def node_named(name: object) -> int:
    """The node that a file calls 2, "2", "station-2", "centre" or "coordinator"."""
    text = str(name).lower().replace("center", "centre").removeprefix("station-")
    if text in ROLES:
        return ROLES[text]
    if not (text.isascii() and text.isdigit() and len(text) < 7):
        raise InputError(
            f'{name!r} is not a role. Write a station\'s number, "coordinator" or "centre".'
        )
    return int(text)


def checked_keys(table: object) -> dict[int, str]:
    """Public keys by node, from a file's table of them by role."""
    if not isinstance(table, dict):
        raise InputError("keys must be a table of public keys by role.")
    holders: dict[str, int] = {}
    for name, key in table.items():
        node = node_named(name)
        if not is_key(key):
            raise InputError(
                f"the key of {describe(node)} is not the 40 characters that cobeam key prints."
            )
        if key in holders:
            raise InputError(
                f"{describe(holders[key])} and {describe(node)} have the same key. "
                "Make one for each with cobeam key."
            )
        holders[key] = node
    return {node: key for key, node in holders.items()}


def read_role(folder: Path) -> Role:
    path = folder / ROLE_FILE
    if not path.exists():
        raise InputError(
            f"{folder} is not a role's folder: it has no {ROLE_FILE}. "
            "Give one that cobeam deploy --hosts wrote, such as station-0."
        )
    return records.load(ROLE, path)


def new_secret() -> str:
    return zmq.curve_keypair()[1].decode()


def public_of(secret: str) -> str:
    return zmq.curve_public(secret.encode()).decode()


def is_key(text: object) -> bool:
    try:
        return isinstance(text, str) and len(text) == 40 and bool(z85.decode(text.encode()))
    except (KeyError, ValueError, struct.error):
        return False


def read_secret(folder: Path) -> str:
    path = folder / SECRET_FILE
    try:
        mode = path.stat().st_mode
        with path.open(encoding="ascii", errors="replace") as file:
            secret = file.read(100).strip()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. Put this role's secret key there."
        ) from None
    if mode & 0o077 and os.name == "posix":  # Windows has no such bits
        raise InputError(
            f"{path} is open to other users. Run: chmod 600 {shlex.quote(str(path.absolute()))}"
        )
    if not is_key(secret):
        raise InputError(f"{path} does not hold a key. Copy it again.")
    return secret


def own_key(folder: Path) -> str:
    """The public key of a folder's secret key, which is made first if there is none."""
    if not (folder / SECRET_FILE).exists():
        write_atomic(folder / SECRET_FILE, new_secret() + "\n", private=True)
    return public_of(read_secret(folder))


class RoleFolder:
    """The folder's role and keys, and the state that its process keeps there."""

    def __init__(
        self,
        path: Path,
        command: str,
        join_deadline: float | None = None,
        insecure: bool = False,
        fresh: bool = False,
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

    def begin_run(
        self, depends_on: bytes, outputs: Sequence[Path | None], show: Show
    ) -> tuple[StateFile, bytes | None, MessageLog | None]:
        """The state file, what it holds of an unfinished run, and the log of any trace.

        A new run sets the last one's `outputs` aside.
        """
        store, log_path = self.state_file(depends_on), self.path / LOG_FILE
        saved = store.load()
        for path in () if saved else filter(None, outputs):
            if kept := set_aside(path):
                show(Notice(f"the last run's {path.name} is now {kept}"))
        open_log = MessageLog if saved else start_log
        return store, saved, open_log(log_path) if self.role.job.settings.trace else None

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
    secret, public = read_secret(folder), role.public_keys
    if public_of(secret) != public[role.node]:
        raise InputError(
            f"{folder / SECRET_FILE} is not the key that {ROLE_FILE} lists for "
            f"{describe(role.node)}. Put the right key there, or deploy again with this one."
        )
    return Keyring(secret.encode(), {node: key.encode() for node, key in public.items()})


def check_row(row: StationRow, role: Role, name: str) -> StationRow:
    """The row, if it agrees with the public settings. Only epochs follow a row's own `rest`."""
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
    if row.per_antenna and not (job.per_antenna and job.per_antenna[role.node]):
        raise InputError(
            f"{name} has a limit on each antenna, but the deployment has none for this station. "
            "Set per_antenna in its scenario or under [public], and deploy again."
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
    if exceeds.any() and not role.continuous:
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
    return replace(row, rest=np.where(row.rest > 0, row.rest, rest) if role.continuous else rest)


def remake_hint(role: Role) -> str:
    return f"Make it with cobeam scenario import --row {role.node}"


def code_digest(custom: type | None = None) -> bytes:
    """What must be the same on every host: cobeam's release, then the user's method."""
    return release_digest() + (bytes.fromhex(fingerprint(custom))[:4] if custom else b"")
