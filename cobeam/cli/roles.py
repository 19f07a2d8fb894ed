"""`cobeam agent` and `cobeam coordinator`: one role, for a container or another machine."""

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from cobeam.cli import flags
from cobeam.cli.flags import argument, flag, with_options
from cobeam.cli.output import note
from cobeam_base.options import Options, option
from protocol.settings import OPTIONS

if TYPE_CHECKING:
    from cobeam.results.result import Result


@dataclass(frozen=True)
class RoleFlags(Options):
    bind: str | None = option(None, "Listen here, and not where role.json says.", "HOST:PORT")
    insecure: bool = option(False, "Allow a role with no keys to listen beyond loopback.")
    fresh: bool = option(False, "Forget an unfinished run, instead of resuming it.")


@dataclass(frozen=True)
class AgentFlags(RoleFlags):
    algorithm: str | None = option(
        None,
        "The method that you agree to run: needed for a file.py:Name, and for a method that "
        "sends away a row that you made yourself.",
        "NAME",
    )
    coordinator: str | None = option(None, "Dial the coordinator here.", "HOST:PORT")
    advertise: str | None = option(None, "Have the other stations dial this.", "HOST:PORT")
    files: str | None = option(None, "Keep beam.json, and a continuous row.npz, here.", "DIR")


@with_options("options", AgentFlags, [OPTIONS["join_deadline"]])
def agent(
    options: dict[str, Any],
    folders: list[Path] = argument(..., "From cobeam deploy. Each gets a process.", "FOLDER..."),
) -> None:
    """Run a station, or the control centre, of a deployment. It leaves its beam in its folder."""
    import json

    from cobeam.running.children import run_agents

    if len(folders) > 1 and options.keys() & {"bind", "advertise", "files"}:
        raise typer.BadParameter("--bind, --advertise and --files are for one folder at a time.")
    run_agents(folders, json.dumps(options))


@with_options("options", RoleFlags, [OPTIONS["join_deadline"]])
def coordinator(
    options: dict[str, Any],
    folder: Path = argument(..., "The coordinator's folder, from cobeam deploy.", "FOLDER"),
    out: Path | None = flag(
        None,
        "Save the result (.json, .mat, .npz or .csv), or each epoch's summary (.json). "
        "Default: FOLDER/result.json or epoch.json.",
        "FILE",
    ),
    trace: Path | None = flag(None, "Write the trace, if cobeam deploy was given --trace.", "FILE"),
    monitor: str | None = flags.MONITOR,
    as_json: bool = flags.JSON,
) -> None:
    """Coordinate the run of a deployment, and print and save its result."""
    from cobeam.cli import display
    from cobeam.deploy.coordinator import DeployedCoordinator
    from cobeam.deploy.role import ENDED, RoleFolder

    opened = RoleFolder(folder, "coordinator", **options)
    if opened.has_ended():
        note(ENDED)
        return
    if opened.role.continuous and as_json:
        raise typer.BadParameter("a continuous coordinator prints no result, so drop --json.")
    with contextlib.ExitStack() as bar:
        progress = bar.enter_context(display.run_progress(joins=True))
        deployed = DeployedCoordinator(opened, out, trace, monitor, progress)
        if opened.role.continuous:
            deployed.run_epochs()
            return

        def produce() -> "Result":
            with bar:  # it must be gone before the result is printed
                return deployed.run_once()

        display.check_outputs(deployed.out, trace)
        display.deliver(produce, deployed.out, trace, as_json)
