"""`cobeam agent` and `cobeam coordinator`: one role, for a container or another machine."""

from pathlib import Path
from typing import Annotated

import typer

from cobeam.cli.options import JoinDeadline, Json
from cobeam.cli.output import note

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
    join_deadline: JoinDeadline = None,
    insecure: Insecure = False,
    fresh: Fresh = False,
) -> None:
    """Run a station, or the control centre, of a deployment. It leaves its beam in its folder."""
    from cobeam.deploy.agents import become

    if len(folders) > 1 and (bind or advertise):
        raise typer.BadParameter("--bind and --advertise are for one folder at a time.")
    addresses = {"coordinator": coordinator, "bind": bind, "advertise": advertise}
    rest = {"algorithm": algorithm, "join_deadline": join_deadline}
    options = addresses | rest | {"insecure": insecure, "fresh": fresh}
    become(folders, {name: value for name, value in options.items() if value is not None})


def coordinator(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="The coordinator's folder, from cobeam deploy.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Save the result: .json, .mat, .npz or .csv.",
            show_default="FOLDER/result.json",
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
    as_json: Json = False,
) -> None:
    """Coordinate the run of a deployment, and print and save its result."""
    import contextlib

    from cobeam.cli import display
    from cobeam.deploy import serving
    from cobeam.deploy.deployment import RESULT_FILE
    from cobeam.results.result import Result
    from cobeam_base.errors import InputError

    role = serving.open_role(folder, "coordinator", join_deadline, bind=bind)
    if serving.has_ended(folder, role):
        note(serving.ENDED)
        return
    if trace and not role.job.settings.trace:
        raise InputError("this deployment keeps no trace. Give --trace to cobeam deploy first.")
    path = out or folder / RESULT_FILE
    display.check_outputs(path, trace)

    def produce() -> Result:
        with contextlib.closing(display.LiveProgress(joins=True)) as progress:
            return serving.run_coordinator(folder, role, path, insecure, fresh, progress)

    display.deliver(produce, path, trace, as_json)
