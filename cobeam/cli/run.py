"""`cobeam run` and `cobeam evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from cobeam.cli import display
from cobeam.cli.flags import (
    Algorithm,
    Bandwidth,
    Fading,
    InProcess,
    Json,
    Monitor,
    ScenarioArgument,
    Start,
    Utility,
    with_run_options,
)
from cobeam_maths.methods.registry import DEFAULT_METHOD
from protocol.settings import OPTIONS

Out = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Save the result: .json, .mat, .npz or .csv.")
]


@with_run_options
def run(
    scenario: ScenarioArgument = None,
    *,
    algorithm: Algorithm = DEFAULT_METHOD,
    start: Start = None,
    in_process: InProcess = False,
    out: Out = None,
    trace: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=OPTIONS["trace"].help),
    ] = None,
    monitor: Monitor = None,
    as_json: Json = False,
    options: dict[str, Any],
) -> None:
    """Choose beams, with one process for each station."""
    from cobeam.running.run import execute

    display.check_outputs(out, trace)
    network = display.open_scenario(scenario)
    display.spare_inputs([out, trace], scenario, Path(algorithm.rpartition(":")[0]))

    def produce() -> Any:
        with display.run_progress() as progress:
            chosen = options | {"trace": trace is not None}
            return execute(network, algorithm, start, in_process, chosen, progress, trace, monitor)

    display.deliver(produce, out, trace, as_json)


def evaluate(
    scenario: Annotated[Path, typer.Argument(help="A .npz, .mat or .toml file.")],
    beams: Annotated[
        list[Path],
        typer.Argument(
            help="An array `beams`, K × Nt in sqrt(W), as .mat, .npz, .npy or .csv; a saved "
            "result; or the stations' beam.json files, or their folder."
        ),
    ],
    utility: Utility = "sum",
    fading: Fading = "exact",
    bandwidth_mhz: Bandwidth = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Give the rates of beams made elsewhere, as a result."""
    from cobeam.checking import scoring

    display.check_outputs(out)
    network = display.open_scenario(scenario)
    display.spare_inputs([out], scenario, *beams)
    result = scoring.evaluate(
        network, beams, utility=utility, fading=fading, bandwidth_mhz=bandwidth_mhz
    )
    display.deliver(lambda: result, out, None, as_json)
