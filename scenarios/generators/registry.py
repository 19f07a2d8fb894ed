"""The models that scenarios are drawn from.

A generator is a function from keywords, `seed` among them, to a Scenario. Each annotated keyword,
such as `rings: Annotated[int, "Its help."] = 1`, becomes a flag of `scenario new`, a key of
TOML files and studies, and a keyword of `cobeam.generate`.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, get_args, get_origin

from scenarios.generators.hexagonal import hex_scenario
from scenarios.generators.random import random_scenario
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Setting:
    kind: type
    """How a flag's text is read: the first type in the annotation. A Path names coordinates."""
    help: str
    default: Any


@dataclass(frozen=True)
class Model:
    generate: Callable[..., Scenario]
    about: str

    @cached_property
    def settings(self) -> dict[str, Setting]:
        found = {}
        for name, keyword in inspect.signature(self.generate).parameters.items():
            if get_origin(keyword.annotation) is Annotated:
                accepted, text = get_args(keyword.annotation)
                kinds = get_args(accepted) or (accepted,)
                found[name] = Setting(kinds[0], text, keyword.default)
        return found


MODELS = {
    "random": Model(random_scenario, "the paper's"),
    "hex": Model(hex_scenario, "a simple urban macro network"),
}


def models_with(setting: str) -> list[str]:
    return [name for name, model in MODELS.items() if setting in model.settings]
