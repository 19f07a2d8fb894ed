"""`cobeam agent` and `cobeam coordinator`: one role, for a container or another machine."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cobeam.cli.flags import JoinDeadline, Json, Monitor
from cobeam.cli.output import note

if TYPE_CHECKING:
    from cobeam.results.result import Result

Bind = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Listen here, and not where role.json says."),
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Allow a role with no keys to listen beyond loopback.")
]
Fresh = Annotated[
    bool, typer.Option("--fresh", help="Forget an unfinished run, instead of resuming it.")
]


def agent(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="FOLDER...",
            help="A station's or the control centre's folder, from cobeam deploy. "
            "Each gets a process of its own.",
        ),
    ],
    algorithm: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The method that you agree to run: needed for a file.py:Name, and for a method "
            "that sends away a row that you made yourself.",
        ),
    ] = None,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Dial the coordinator here.")
    ] = None,
    bind: Bind = None,
    advertise: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Have the other stations dial this.")
    ] = None,
    files: Annotated[
        str | None,
        typer.Option(
            metavar="DIR", help="Keep beam.json, and a continuous station's row.npz, here instead."
        ),
    ] = None,
    join_deadline: JoinDeadline = None,
    insecure: Insecure = False,
    fresh: Fresh = False,
) -> None:
    """Run a station, or the control centre, of a deployment. It leaves its beam in its folder."""
    import json

    from cobeam.running.children import run_agents

    if len(folders) > 1 and (bind or advertise or files):
        raise typer.BadParameter("--bind, --advertise and --files are for one folder at a time.")
    addresses = {"coordinator": coordinator, "bind": bind, "advertise": advertise}
    rest = {"algorithm": algorithm, "files": files, "join_deadline": join_deadline}
    options = addresses | rest | {"insecure": insecure, "fresh": fresh}
    run_agents(folders, json.dumps(options))


def coordinator(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="The coordinator's folder, from cobeam deploy.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Save the result (.json, .mat, .npz or .csv), or each epoch's summary (.json).",
            show_default="FOLDER/result.json or epoch.json",
        ),
    ] = None,
    trace: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the trace, if cobeam deploy was given --trace."),
    ] = None,
    bind: Bind = None,
    join_deadline: JoinDeadline = None,
    insecure: Insecure = False,
    fresh: Fresh = False,
    monitor: Monitor = None,
    as_json: Json = False,
) -> None:
    """Coordinate the run of a deployment, and print and save its result."""
    from cobeam.cli import display
    from cobeam.deploy.coordinator import DeployedCoordinator
    from cobeam.deploy.role import ENDED, RoleFolder

    opened = RoleFolder(folder, "coordinator", join_deadline, insecure, fresh, bind=bind)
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
