"""Running the role in a folder: the checks before it starts, and what it leaves behind."""

import contextlib
import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from beamforming.methods.registry import entry_of
from cobeam.deploy import keys
from cobeam.deploy.role import BEAM_FILE, ROLE_FILE, ROW_FILE, STATE_FOLDER, Role, read_role
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import check_writable, write_atomic
from cobeam_base.locks import locked
from protocol.nodes import CENTRE, COORDINATOR, describe
from protocol.runtime.addresses import is_loopback, is_wildcard, split_address
from protocol.runtime.effects import Notice, Progress, Save
from protocol.runtime.keys import Keyring
from protocol.runtime.state import StateFile
from scenarios.rows import StationRow, read_row

if TYPE_CHECKING:
    from bs_agent.catalogue import MethodClass
    from cobeam.results.result import Result

BEAM_FORMAT = 1
ENDED = "this run has ended. `docker compose up` starts a new one."
Show = Callable[[Progress | Notice], None]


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


def has_ended(folder: Path, role: Role) -> bool:
    """Whether the folder's only run is over. If it failed, that error is raised again."""
    marker = folder / STATE_FOLDER / "ended"
    if not (role.once and marker.exists()):
        return False
    if reason := marker.read_text():
        raise RunError(f"this run has ended: {reason}")
    return True


def _mark_ended(folder: Path, role: Role, reason: str = "") -> None:
    if role.once:
        write_atomic(folder / STATE_FOLDER / "ended", reason)


def run_agent(
    folder: Path,
    show: Show,
    *,
    algorithm: str | None = None,
    join_deadline: float | None = None,
    insecure: bool = False,
    fresh: bool = False,
    **addresses: str,
) -> str:
    """Take part in one run. Returns a line that says what it left."""
    from bs_agent.process import Addresses, serve

    role = open_role(folder, "agent", join_deadline, **addresses)
    if has_ended(folder, role):
        return ENDED
    keyring = _keyring(folder, role, insecure)
    row = None if role.node == CENTRE else _row(folder, role)
    custom = _agreed_method(role, algorithm)
    path = check_writable(folder / BEAM_FILE)

    def keep(beam: np.ndarray | None) -> None:
        if row and beam is not None:
            write_atomic(path, _beam_json(role, beam))
        _mark_ended(folder, role)

    try:
        with _holding(folder):
            beam = serve(
                role.job,
                row,
                Addresses(role.coordinator, role.bind, role.advertise, role.ipv6),
                folder / STATE_FOLDER,
                keys=keyring,
                custom=custom,
                fresh=fresh,
                once=role.once,
                keep=keep,
                show=show,
            )
    except RunError as error:
        _mark_ended(folder, role, str(error))
        raise
    if row and beam is not None:
        return f"saved {path}"
    return f"{describe(role.node)} has finished" + (", with no beam" if row else "")


def run_coordinator(
    folder: Path, role: Role, out: Path, insecure: bool, fresh: bool, show: Show
) -> "Result":
    from cobeam.results.summary import summarise
    from cobeam.running.run import concluded
    from coordinator.machine import Coordinator
    from protocol.runtime.limits import reserve_open_files
    from protocol.runtime.loop import Loop, new_run_tag
    from protocol.runtime.transport import Transport

    @cache
    def keep() -> None:
        """Before the stations are dismissed, so that a crash cannot lose a finished run."""
        if machine.record:
            summarise(machine.record).save(out)
        _mark_ended(folder, role, machine.ending.reason if machine.ending else "")
        store.clear()

    def save(_: Save) -> None:
        if machine.record:
            keep()
        else:
            store.save(machine.saved())

    keyring = _keyring(folder, role, insecure)
    reserve_open_files(role.job.stations)
    store = StateFile(folder / STATE_FOLDER, role.job)
    with (
        _holding(folder),
        contextlib.closing(Transport(COORDINATOR, role.bind, keyring, ipv6=role.ipv6)) as link,
    ):
        if fresh:
            store.clear()
        job = f"{role.job.stations} stations to run {role.job.settings.algorithm}"
        show(Notice(f"{link.description}, for {job}"))
        machine = Coordinator(role.job, new_run_tag(), secured=link.secured, saved=store.load())
        if machine.sequencer:
            show(Notice("resuming the run that was under way"))
        Loop(machine, link, save=save, show=show).run()
        keep()
    return concluded(machine, summarise(machine.record) if machine.record else None)


def _holding(folder: Path) -> contextlib.AbstractContextManager[None]:
    state = folder / STATE_FOLDER
    busy = f"this role is already running, with its state in {state}. Stop that one."
    return locked(state, busy, private=True)


def _keyring(folder: Path, role: Role, insecure: bool) -> Keyring | None:
    if role.keys is None:
        if not (insecure or is_loopback(split_address(role.bind)[0])):
            raise InputError(
                f"{folder} has no keys, so anyone who can reach {role.bind} could read and steer "
                "the run. Deploy with keys, or add --insecure."
            )
        return None
    secret = keys.read_secret(folder)
    if keys.public_of(secret) != role.keys[role.node]:
        raise InputError(
            f"{folder / keys.SECRET_FILE} is not the key that {ROLE_FILE} lists for "
            f"{describe(role.node)}. Put the right key there, or deploy again with this one."
        )
    return Keyring(secret.encode(), {node: key.encode() for node, key in role.keys.items()})


def _row(folder: Path, role: Role) -> StationRow:
    path, job = folder / ROW_FILE, role.job
    remake = f"Make it with cobeam scenario import --row {role.node}"
    if role.row_sha256 is None and not path.exists():
        raise InputError(f"{path} is missing: this station's owner brings it. {remake}.")
    row = read_row(path)
    if role.row_sha256 not in (None, hashlib.sha256(path.read_bytes()).hexdigest()):
        raise InputError(f"{path} belongs to another station or deployment. Copy the folder again.")
    found = (row.station, *row.Q.shape[:2])
    expected = (role.node, job.stations, job.antennas[role.node])
    if found != expected:
        holds, needs = ("station {} of {}, with {} antennas".format(*x) for x in (found, expected))
        raise InputError(f"{path} is for {holds}, but this is {needs}. {remake}.")
    agrees = np.isclose(row.noise, job.noise, rtol=1e-9, atol=0)
    if not agrees.all():
        user = int(agrees.argmin())
        raise InputError(
            f"{path} gives user {user} a noise of {row.noise[user]:.10g} W, but the deployment "
            f"says {role.job.noise[user]:.10g} W. {remake} and that --noise."
        )
    return row


def _agreed_method(role: Role, algorithm: str | None) -> "MethodClass | None":
    """A role file alone may neither run code, nor send away an owner's covariances."""
    from bs_agent.catalogue import load_class

    planned = role.job.settings.algorithm
    if algorithm is None:
        if role.node >= 0 and role.row_sha256 is None and entry_of(planned).ships_covariances:
            raise InputError(
                f"this job runs {planned}, which sends this station's covariances to other hosts. "
                f"If you agree, add: --algorithm {planned}"
            )
        return None
    if algorithm.rpartition(":")[1:] != planned.rpartition(":")[1:]:  # the folders may differ
        raise InputError(f"this job runs {planned}, not {algorithm}. Deploy again to change it.")
    return load_class(algorithm) if entry_of(planned).custom else None


def _beam_json(role: Role, beam: np.ndarray) -> str:
    document = {
        "beam_format": BEAM_FORMAT,
        "station": role.node,
        "algorithm": role.job.settings.algorithm,
        "saved": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "beam": {"re": beam.real.tolist(), "im": beam.imag.tolist()},
    }
    return json.dumps(document) + "\n"
