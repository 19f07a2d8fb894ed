"""A role's folder, and its role.json: the public job, the addresses and the public keys."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cobeam.deploy.keys import is_key
from cobeam_base.errors import InputError
from protocol.job import Job
from protocol.nodes import COORDINATOR, ROLES, describe, label
from scenarios.importing.readers.variable import naming
from scenarios.importing.text import read_json

ROLE_FORMAT = 2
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
    node: int
    job: Job
    coordinator: str
    bind: str
    advertise: str
    ipv6: bool = False
    keys: Mapping[int, str] | None = None
    """Its own, and those of its contacts."""
    row_sha256: str | None = None
    """Of the row file. None where the station's owner brings the row, or may replace it."""
    once: bool = False
    """The folder serves one run, so that a restart policy cannot begin another."""
    continuous: bool = False
    """The role runs until it is stopped, and each new row begins an epoch."""

    def to_json(self) -> str:
        document = {"role_format": ROLE_FORMAT, "role": label(self.node)} | vars(self)
        del document["node"], document["job"]
        if self.keys:
            needed = sorted([self.node, *contacts(self.job, self.node)])
            document["keys"] = {label(node): self.keys[node] for node in needed}
        document["job"] = self.job.to_dict()
        lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in document.items())
        return "{\n" + ",\n".join(lines) + "\n}\n"


def nodes_of(job: Job) -> list[int]:
    return [COORDINATOR, *sorted(job.agents)]


def contacts(job: Job, node: int) -> list[int]:
    """The roles that a role has a connection with."""
    return job.agents if node == COORDINATOR else [COORDINATOR, *job.peers(node)]


def name_of(node: int) -> str:
    """What a role's folder, service and volume are called."""
    return f"station-{node}" if node >= 0 else str(label(node))


def node_named(name: Any) -> int:
    """The node that a file calls 2, "2", "station-2", "centre" or "coordinator"."""
    text = str(name).lower().replace("center", "centre").removeprefix("station-")
    if text in ROLES:
        return ROLES[text]
    if not (text.isascii() and text.isdigit() and len(text) < 7):
        raise InputError(
            f'{name!r} is not a role. Write a station\'s number, "coordinator" or "centre".'
        )
    return int(text)


def checked_keys(table: Any) -> dict[int, str]:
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
    document = read_json(path)
    with naming(path):
        if not isinstance(document, dict) or "role_format" not in document:
            raise InputError("this is not a role file. Make it with cobeam deploy.")
        if document["role_format"] not in range(1, ROLE_FORMAT + 1):
            raise InputError(
                f"it has role format {document['role_format']!r}, and this cobeam reads up to "
                f"format {ROLE_FORMAT}. Install the same cobeam on every host."
            )
        try:
            return _build(document)
        except (KeyError, TypeError) as error:
            raise InputError(f"it is incomplete ({error}). Run cobeam deploy again.") from None


def _build(document: dict[str, Any]) -> Role:
    role = Role(
        node=node_named(document["role"]),
        job=Job.from_dict(document["job"]),
        coordinator=str(document["coordinator"]),
        bind=str(document["bind"]),
        advertise=str(document["advertise"]),
        ipv6=bool(document["ipv6"]),
        keys=None if document["keys"] is None else checked_keys(document["keys"]),
        row_sha256=document["row_sha256"],
        once=bool(document["once"]),
        continuous=bool(document.get("continuous")),
    )
    is_placed = role.node in nodes_of(role.job)
    needed = {role.node, *contacts(role.job, role.node)} if is_placed else set()
    if not is_placed or (role.keys is not None and needed - role.keys.keys()):
        raise InputError("its role or keys do not fit its job. Run cobeam deploy again.")
    return role
