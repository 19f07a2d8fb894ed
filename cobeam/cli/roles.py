"""`cobeam agent` and `cobeam coordinator`: one role, for a container or another machine."""

from pathlib import Path
from typing import Annotated

import typer

from cobeam.cli.options import JoinDeadline, Json, Monitor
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
    from cobeam.deploy.agents import become

    if len(folders) > 1 and (bind or advertise or files):
        raise typer.BadParameter("--bind, --advertise and --files are for one folder at a time.")
    addresses = {"coordinator": coordinator, "bind": bind, "advertise": advertise}
    rest = {"algorithm": algorithm, "files": files, "join_deadline": join_deadline}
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
    import contextlib

    from cobeam.cli import display
    from cobeam.deploy import checks, serving
    from cobeam.deploy.role import EPOCH_FILE, RESULT_FILE
    from cobeam.results.result import Result
    from cobeam_base.errors import InputError
    from cobeam_base.files import check_writable
    from protocol.runtime.effects import Notice, Progress
    from protocol.runtime.message_log import begun_log, check_rolling

    role = checks.open_role(folder, "coordinator", join_deadline, bind=bind)
    if serving.has_ended(folder, role):
        note(serving.ENDED)
        return
    if trace and not role.job.settings.trace:
        raise InputError("this deployment keeps no trace. Give --trace to cobeam deploy first.")
    if role.continuous:
        from cobeam.deploy.continuous import keep_coordinator_running

        path = check_writable(out or folder / EPOCH_FILE)
        if path.suffix != ".json" or as_json:
            raise InputError("a continuous coordinator only keeps a .json file current: see --out.")
        if trace:
            check_writable(check_rolling(trace))
        with contextlib.closing(display.LiveProgress(joins=True)) as progress:

            def show(event: Progress | Notice) -> None:
                if isinstance(event, Notice):  # rounds would fill a log
                    progress(event)

            keep_coordinator_running(folder, role, path, insecure, fresh, show, monitor, trace)
        return
    path = out or folder / RESULT_FILE
    display.check_outputs(path, trace)

    def produce() -> Result:
        begun_log(trace)  # an earlier run's values must not be taken for this one's
        with contextlib.closing(display.LiveProgress(joins=True)) as progress:
            return serving.run_coordinator(folder, role, path, insecure, fresh, progress, monitor)

    display.deliver(produce, path, trace, as_json)
