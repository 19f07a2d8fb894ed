"""Loading, generating and saving scenarios, and the two that come with cobeam."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from cobeam_base.errors import InputError
from cobeam_base.files import output_suffix, write_atomic
from cobeam_base.options import Call, takes
from scenarios.formats import SAMPLES
from scenarios.generators.registry import AnyModelOptions
from scenarios.importing.options import ImportOptions, ScenarioOptions
from scenarios.outputs import ARRAY_SUFFIXES, check_output
from scenarios.scenario import Scenario
from scenarios.spec import build, data_files, from_table

ScenarioLike = Scenario | str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class ScenarioKeys(Call, ImportOptions, ScenarioOptions, AnyModelOptions):  # type: ignore[misc]
    """The keys of a scenario .toml. Data and models each have their own `stations` and `users`."""

    IS_OPEN = True

    links: Sequence[Mapping[str, object]] = ()


@dataclass(frozen=True)
class LoadCall(ScenarioKeys):
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclass(frozen=True)
class GenerateCall(Call, ScenarioOptions, AnyModelOptions):  # type: ignore[misc]
    IS_OPEN = True

    model: str = "random"
    _: KW_ONLY
    links: Sequence[Mapping[str, object]] = ()


@takes(LoadCall)
def load(call: LoadCall) -> Scenario:
    """Read a scenario, or import channel data. What looked wrong is in its `warnings`.

    path: a scenario's .npz, .mat or .toml, or one or more files of channel data.
    links: backhaul links set one by one, as in a .toml.

    The options overrule the file's own. Those of a model are for a .toml that names one, though
    `antennas` also says how many are in use in data that is padded with zeros.
    """
    return from_table({"file": call.path, **call.without("path")}, Path())


@takes(GenerateCall)
def generate(call: GenerateCall) -> Scenario:
    """Draw a scenario from a model.

    model: "random" is the paper's, "uma" and "umi" are the urban macro and micro cells of 3GPP
        TR 38.901, and "hex" is a simpler macro network.
    links: backhaul links set one by one, as in a .toml.
    """
    return from_table({"model": call.model, **call.given}, Path())


def as_scenario(given: object) -> Scenario:
    """A Scenario as it is, or the one in a file."""
    if isinstance(given, str | os.PathLike):
        return load(given)
    if not isinstance(given, Scenario):
        raise InputError(
            f"the scenario is a {type(given).__name__}. "
            "Give its file, or make one with cobeam.Scenario(Q)."
        )
    return given


def save_scenario(scenario: ScenarioLike, path: str | os.PathLike[str]) -> None:
    """The same as `scenario.save(path)`."""
    as_scenario(scenario).save(path)


def import_to(table: dict[str, Any], out: Path) -> tuple[Scenario, Path | None, list[str]]:
    """Import and save a scenario, with any held-out samples beside it.

    Returns it, the path of those samples, and notes on what was understood.
    """
    inputs = data_files(table, Path())
    suffix = output_suffix(out, *ARRAY_SUFFIXES)
    check_output(out, "scenario", inputs)
    scenario, notes, imported = build(table, Path(), importing=True)
    held_path = None
    if imported is not None and imported.held_out is not None:
        held_path = out.with_stem(f"{out.stem}-held-out")
        check_output(held_path, "file of held-out samples", inputs)
        arrays = {"samples": imported.held_out.samples()}
        write_atomic(held_path, SAMPLES.encode(arrays, suffix), private=True)
    scenario.save(out)
    return scenario, held_path, imported.notes if imported else notes


def example() -> Scenario:
    """The paper's random model at its defaults: four cells, 8 antennas, 10 dB, η = 0.4."""
    return generate("random", name="four-cell example")


def demo(cells: int = 3, antennas: str | None = None) -> Scenario:
    """The network of `make demo` and `docker compose up`, on which beams serve every user well."""
    return from_table({"model": "uma", "stations": cells, "antennas": antennas}, Path())
