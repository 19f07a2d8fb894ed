"""What a program can see of cobeam's defaults and behaviour, as JSON data.

It uses only public names and the command line, so it runs against any release. With a release
checked out and on the path, this prints the record that tests/test_api.py holds later ones to:

    python tests/support/api_record.py
"""

import inspect
import json
import sys

import numpy as np
import typer

import cobeam
from cobeam.cli.main import app

METHODS = (
    *("sca", "pricing", "parallel-pricing", "mrt", "tdma", "exchange", "exchange-low-rank"),
    *("central", "central-low-rank", "central-pricing", "central-pricing-low-rank"),
)


def signatures():
    """For each export that takes arguments: how each is passed, and its default."""
    exports = {name: getattr(cobeam, name) for name in cobeam.__all__}
    return {
        name: {
            parameter.name: {"kind": parameter.kind.name, "default": _default(parameter)}
            for parameter in inspect.signature(export).parameters.values()
        }
        for name, export in exports.items()
        if not (inspect.isclass(export) and issubclass(export, Exception))
    }


def _default(parameter):
    if parameter.default is parameter.empty:
        return "required"
    try:
        return json.loads(json.dumps(parameter.default))
    except TypeError:
        return "computed"


def commands(command=None, name="cobeam"):
    """For each command: its arguments in order, and each spelling of each flag."""
    command = command or typer.main.get_command(app)
    if hasattr(command, "commands"):
        children = (commands(child, f"{name} {word}") for word, child in command.commands.items())
        return {key: value for child in children for key, value in child.items()}
    if command.hidden:
        return {}
    arguments = [one for one in command.params if not one.opts[0].startswith("-")]
    options = [one for one in command.params if one not in arguments]
    found = {f"argument {place}": _usage(one) for place, one in enumerate(arguments)}
    return {name: found | {flag: _usage(one) for one in options for flag in one.opts}}


def _usage(parameter):
    return {
        "default": json.loads(json.dumps(parameter.default, default=str)),
        "required": parameter.required,
        "switch": getattr(parameter, "is_flag", False),
        "repeats": parameter.multiple or parameter.nargs == -1,
    }


def runs():
    """Each method with its defaults, on a network where no two stations or users are alike."""
    Q = cobeam.generate("random", stations=3, antennas=3, seed=1).Q
    scenario = cobeam.Scenario(Q, [0.1, 0.2, 0.05], [1, 2, 0.5], [0.1, 0.05, 0.2], [2, 3, 4])
    results = {name: cobeam.run(scenario, algorithm=name, in_process=True) for name in METHODS}
    results["evaluate"] = cobeam.evaluate(scenario, np.full((3, 3), 0.25j))
    results["no arguments"] = cobeam.run(in_process=True)
    return {name: _outcome(result) for name, result in results.items()}


def _outcome(result):
    document = result.to_dict()
    kept = ("algorithm", "stop", "rounds", "driver", "failure", "time_share", "utility", "history")
    kept += ("rates", "mrt_rates", "power", "peak_antenna_power", "turns", "parallel_solves")
    return {name: document[name] for name in kept} | {"values": document["traffic"]["values"]}


def documents():
    """The default settings, and the type of every entry of a result and of a verification."""
    scenario = cobeam.generate("random", stations=2, antennas=2)
    result = cobeam.run(scenario, in_process=True, trace=True)
    check = cobeam.verify(scenario, result)
    return {
        "settings": json.loads(json.dumps(result.settings)),
        "result": _types(json.loads(json.dumps(result.to_dict()))),
        "attributes": {name: type(getattr(result, name)).__name__ for name in vars(result)},
        "verification": _types(json.loads(json.dumps(check.to_dict()))),
        "draws": check.draws.tolist(),
        "channels": check.channels,
    }


def _types(document):
    if isinstance(document, dict):
        texts = ("warnings", "departures", "broken", "over_power")  # any of these may be empty
        return {name: "list" if name in texts else _types(one) for name, one in document.items()}
    if isinstance(document, list):
        return [_types(one) for one in document[:1]]
    return "number" if type(document) in (int, float) else type(document).__name__


PARTS = {"signatures": signatures, "commands": commands, "runs": runs, "documents": documents}

if __name__ == "__main__":
    for_each = [
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(one)}" for name, one in record().items())
        + "\n}"
        for part, record in PARTS.items()
    ]
    sys.stdout.write("{" + ",\n".join(for_each) + "}\n")
