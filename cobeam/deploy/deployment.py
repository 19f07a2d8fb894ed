"""What is to be deployed, whatever it will run on, and writing that into a folder.

The folder may hold an earlier deployment, and the user's own files.
"""

import contextlib
import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bs_agent.process import Addresses
from bs_agent.user_methods import own_files
from cobeam.deploy.role import (
    EPOCH_FILE,
    RESULT_FILE,
    ROLE_FILE,
    ROW_FILE,
    SECRET_FILE,
    Role,
    name_of,
)
from cobeam.running.run import prepare, run
from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.files import check_writable, write_atomic
from cobeam_maths.methods.registry import DEFAULT_METHOD
from protocol.job import Job
from protocol.nodes import label, split_address
from protocol.runtime.message_log import check_rolling
from protocol.settings import Settings
from scenarios.scenario import Scenario

Keywords = Mapping[str, Any]
_NETWORK = ("serving", "link_station", "link_user", "rest", "direct_rays")
_PUBLIC = ("antennas", "per_antenna", "noise", "noise_dbm", "outage", "weights", "links", *_NETWORK)
_MANIFEST = ".cobeam-deploy"
_HEADING = "# Format 1. What cobeam deploy wrote here, and so may replace: SHA-256, then path."


@dataclass(frozen=True)
class Deployment:
    job: Job
    rows: tuple[bytes, ...] = ()
    """The content of each station's file. Empty where the owners bring their own."""
    method: Mapping[str, bytes] = field(default_factory=dict)
    """The files of the user's method, by path."""
    trace: str | None = None
    """The name of the file for the trace."""
    caveats: tuple[Caveat, ...] = ()
    continuous: bool = False
    """The roles run until they are stopped."""
    monitor: str | None = None
    """HOST:PORT, on the machine of the coordinator."""

    def __post_init__(self) -> None:
        if self.continuous and self.job.settings.warm_start:
            raise InputError(
                "--start is for a single run. Drop it, or drop --continuous: "
                "its first epoch starts afresh, and each later one from the last."
            )
        if self.continuous and self.trace:
            check_rolling(Path(self.trace))
        if self.monitor is not None and not split_address(self.monitor)[1]:
            raise InputError("a deployment's --monitor needs a fixed port, such as 8400, not 0.")

    def agent_flags(self, method_folder: str) -> list[str]:
        """How an agent's command names the method, where it must: to load it, or to agree to it."""
        algorithm = self.job.settings.algorithm
        if self.method:
            return ["--algorithm", f"{method_folder}/{algorithm}"]
        if self.job.method.ships_covariances and (self.continuous or not self.rows):
            return ["--algorithm", algorithm]
        return []

    def coordinator_flags(self, results_folder: str, monitor: str | None) -> list[str]:
        """`monitor` is where the coordinator binds, if the deployment has a monitor."""
        out = Path(results_folder, EPOCH_FILE if self.continuous else RESULT_FILE)
        flags = ["--out", out.as_posix()]
        if self.trace:
            flags += ["--trace", f"{results_folder}/{self.trace}"]
        return [*flags, "--monitor", monitor] if self.monitor and monitor else flags

    def role_files(
        self,
        node: int,
        addresses: Addresses,
        public_keys: Mapping[int, str] | None = None,
        once: bool = False,
    ) -> dict[str, bytes]:
        """A role's folder, but for its secret key."""
        row = self.rows[node] if node >= 0 and self.rows else None
        role = Role(
            role=label(node),
            **addresses._asdict(),
            keys=None,
            row_sha256=_digest(row) if row and not self.continuous else None,
            once=once,
            continuous=self.continuous,
            job=self.job,
        )
        role = role.with_keys(public_keys) if public_keys else role
        files = {ROLE_FILE: role.to_json().encode()} | ({ROW_FILE: row} if row else {})
        return {f"{name_of(node)}/{name}": content for name, content in files.items()}


def from_scenario(scenario: Scenario, options: Keywords, trace: Path | None = None) -> Deployment:
    """`options` are those of a run that the user gave."""
    if trace and trace.name in ("", "..", RESULT_FILE):
        raise InputError(f"--trace needs a file name of its own, such as trace.csv, not {trace}.")
    caveats: list[Caveat] = []
    # Docker starts containers one after another, so a large deployment needs longer to gather.
    patience = max(Settings.join_deadline, 2.0 * scenario.stations)
    settings = {"join_deadline": patience, **options, "trace": bool(trace)}
    algorithm, start = settings.pop("algorithm", DEFAULT_METHOD), settings.pop("start", None)
    job, rows, custom = prepare(scenario, algorithm, start, settings, caveats)
    if job.method.baseline:  # zero forcing may not exist: say so now
        run(scenario, algorithm=algorithm, in_process=True)
    method = {}
    if custom:  # hosts are told the file's name, and not where it lay on this machine
        file, _, name = algorithm.rpartition(":")
        path = Path(file).expanduser()
        method = own_files(path.absolute())
        job = replace(job, settings=replace(job.settings, algorithm=f"{path.name}:{name}"))
    content = tuple(row.to_bytes() for row in rows)
    return Deployment(job, content, method, trace.name if trace else None, tuple(caveats))


def from_public(
    table: Keywords, stations: int, options: Keywords, trace: Path | None
) -> Deployment:
    """One from public settings alone, for owners who keep their rows to themselves."""
    values.only("key in [public]", table, _PUBLIC)
    if "antennas" not in table or ("noise" in table) == ("noise_dbm" in table):
        raise InputError("[public] needs antennas, and either noise (in W) or noise_dbm.")
    settings = dict(table)
    antennas = values.antenna_counts(settings.pop("antennas"), stations, 10**5)
    if "noise_dbm" in settings:
        settings["noise"] = values.watts("noise", None, settings.pop("noise_dbm"))
    direct_rays = values.switch("direct_rays", settings.pop("direct_rays", False))
    # A network with no channels, so that the settings are checked as any scenario's are.
    if "link_user" in settings:
        shape: tuple[int, ...] = (np.size(settings["link_user"]),)
    else:
        shape = (stations, np.size(settings["serving"]) if "serving" in settings else stations)
    blank = Scenario(np.zeros((*shape, 1, 1)), power=np.ones(stations), **settings)
    deployment = from_scenario(blank, options, trace)
    job = replace(
        deployment.job, antennas=tuple(antennas.tolist()), scenario="", direct_rays=direct_rays
    )
    return replace(deployment, job=job, rows=())


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write `files`. Only what an earlier call wrote, and nobody has changed, is replaced."""
    manifest = check_writable(folder / _MANIFEST)
    earlier = _unchanged_files(folder, manifest)
    for name in files.keys() - earlier.keys():
        if os.path.lexists(folder / name):
            raise InputError(
                f"{folder / name} is not as cobeam deploy left it, and would be lost. "
                "Move it away, or give --out another folder."
            )
        check_writable(folder / name)
    new = {name: _digest(content) for name, content in files.items()}
    _write_manifest(manifest, earlier, new)  # both, so that a call cut short can be repeated
    for name, content in files.items():
        is_private = Path(name).name in (ROLE_FILE, ROW_FILE, SECRET_FILE)
        write_atomic(folder / name, content, private=is_private, flush=is_private)
    for name in earlier.keys() - files.keys():
        with contextlib.suppress(OSError):
            (folder / name).unlink()
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()
    _write_manifest(manifest, new)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _unchanged_files(folder: Path, manifest: Path) -> dict[str, str]:
    found = {}
    with contextlib.suppress(OSError):
        for line in os.fsdecode(manifest.read_bytes()).split("\n")[1:]:
            digest, _, name = line.partition("  ")
            with contextlib.suppress(OSError, ValueError):
                path = folder / name
                inside = path.resolve().is_relative_to(folder.resolve()) and path.is_file()
                if inside and _digest(path.read_bytes()) == digest:
                    found[name] = digest
    return found


def _write_manifest(manifest: Path, *listings: Mapping[str, str]) -> None:
    lines = [f"{digest}  {name}" for listing in listings for name, digest in listing.items()]
    write_atomic(manifest, os.fsencode("\n".join([_HEADING, *lines, ""])), private=True)
