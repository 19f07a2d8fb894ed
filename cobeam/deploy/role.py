"""A role's folder, and its role.json: the public job, the addresses and the public keys."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from cobeam.deploy.keys import is_key
from cobeam_base import records
from cobeam_base.errors import InputError
from protocol.job import Job
from protocol.nodes import COORDINATOR, ROLES, describe, label

ROLE_FILE = "role.json"
ROW_FILE = "row.npz"
LOG_FILE = "messages.jsonl"
BEAM_FILE = "beam.json"
RESULT_FILE = "result.json"
EPOCH_FILE = "epoch.json"
STATE_FOLDER = "state"
STATIONS_FOLDER = "stations"
"""Under Compose: where the host finds a folder for each station, with its beam."""
ROW_DIGEST_BYTES = 8
"""How much of its SHA-256 names a row in beam.json and epoch.json."""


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

    def __post_init__(self) -> None:
        if self.node not in nodes_of(self.job):
            raise ValueError(f"its job has no place for {describe(self.node)}")
        if self.keys is not None and self._needed_keys - checked_keys(self.keys).keys():
            raise ValueError("it lacks the key of a role that it talks to")

    @cached_property
    def node(self) -> int:
        return node_named(self.role)

    @property
    def _needed_keys(self) -> set[int]:
        return {self.node, *contacts(self.job, self.node)}

    @property
    def public_keys(self) -> dict[int, str]:
        """By node. Nobody else may connect, whatever else the file lists."""
        listed = checked_keys(self.keys or {})
        return {node: key for node, key in listed.items() if node in self._needed_keys}

    def with_keys(self, public: Mapping[int, str]) -> "Role":
        """The same, with those of every node's public keys that it needs."""
        return replace(self, keys={str(label(n)): public[n] for n in sorted(self._needed_keys)})

    def to_json(self) -> str:
        return records.encode(records.to_data(ROLE, self) | {"job": self.job.to_dict()})


# Format 2 only added fields, whose defaults are right for format 1.
ROLE = records.Kind("role", Role, "role_format", "Run cobeam deploy again.", (dict,))


def nodes_of(job: Job) -> list[int]:
    return [COORDINATOR, *sorted(job.agents)]


def contacts(job: Job, node: int) -> list[int]:
    """The roles that a role has a connection with."""
    return job.agents if node == COORDINATOR else [COORDINATOR, *job.peers(node)]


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
