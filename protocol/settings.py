"""The options of a run, checked once, and the same at every node."""

import json
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from beamforming.utility import NAMED, beta_of
from cobeam_base.errors import InputError

PRICING = ("pricing", "parallel-pricing")
CENTRAL = ("central", "central-low-rank", "central-pricing", "central-pricing-low-rank")
EXCHANGE = ("exchange", "exchange-low-rank")
BASELINES = ("mrt", "zf", "tdma")
ALGORITHMS = ("sca", *PRICING, *CENTRAL, *EXCHANGE, *BASELINES)
LINKS = ("none", "ideal", "fibre", "dsl", "wireless")

_CONVEX = ("sca", "central", "central-low-rank", *EXCHANGE)
_OWN = "a method of your own"
_APPLIES_TO: dict[str, Collection[str]] = {
    "solver": _CONVEX,
    "as_published": ("sca", "central", "exchange", "mrt", "zf"),
    "bits": ("sca", *PRICING, _OWN),
    "neighbours": (*PRICING, _OWN),
    "starts": ("sca", *PRICING, *CENTRAL, *EXCHANGE, _OWN),
    "warm_start": ("sca", *PRICING, *CENTRAL, *EXCHANGE, _OWN),
    "parameters": (_OWN,),
}
_UNSET: dict[str, Any] = {"solver": "fast", "starts": 1}


def is_custom(algorithm: str) -> bool:
    """Whether `algorithm` names a user's class, as `file.py:Name`."""
    return ":" in algorithm


def class_name(algorithm: str) -> str:
    """The `Name` of `file.py:Name`. A built-in name comes back as it is."""
    return algorithm.rpartition(":")[2]


def applies(option: str, algorithm: str) -> bool:
    name = _OWN if is_custom(algorithm) else algorithm
    return option not in _APPLIES_TO or name in _APPLIES_TO[option]


def applicable(options: Mapping[str, Any], algorithm: str) -> dict[str, Any]:
    """Those of a comparison's shared options that `algorithm` takes."""
    taken = {name: value for name, value in options.items() if applies(name, algorithm.lower())}
    if taken.get("solver") == "ecos" and algorithm.lower() != "sca":
        del taken["solver"]
    return taken


def flag(option: str) -> str:
    return "--" + {"warm_start": "start", "parameters": "param"}.get(option, option).replace(
        "_", "-"
    )


def number(name: str, value: Any, low: float, high: float) -> float:
    """`value` as a float from `low` to `high`, or an error that names the setting."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value.lower() not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value.lower()


LINK_RANGES = {
    "delay_ms": (0, 6e4),
    "jitter_ms": (0, 6e4),
    "rate_mbps": (1e-3, 1e7),
    "loss": (0, 0.5),
}
_REALS = {
    "tolerance": (0, 1),
    "deadline": (0.5, 1e6),
    "solve_deadline": (0.1, 1e7),
    "join_deadline": (0.5, 1e7),
    "solve_cost_ms": (0, 1e6),
    **LINK_RANGES,
}
_INTEGERS = {
    "max_rounds": (1, 10**6),
    "bits": (2, 16),
    "neighbours": (1, 10**6),
    "starts": (1, 1000),
    "seed": (0, 2**63 - 1),
}


@dataclass(frozen=True)
class Settings:
    """The options of `cobeam run`, under the names of its flags. Deadlines are in seconds."""

    algorithm: str = "sca"
    parameters: dict[str, Any] = field(default_factory=dict)
    utility: str | float = "sum"
    tolerance: float = 1e-3
    max_rounds: int = 100
    solver: str = "fast"
    as_published: bool = False
    bits: int | None = None
    neighbours: int | None = None
    starts: int = 1
    warm_start: bool = False
    seed: int = 0
    link: str = "none"
    delay_ms: float | None = None
    jitter_ms: float | None = None
    rate_mbps: float | None = None
    loss: float | None = None
    centre_link: str | None = None
    deadline: float = 10.0
    solve_deadline: float = 3600.0
    join_deadline: float = 300.0
    on_loss: str = "stop"
    solve_cost_ms: float | None = None
    trace: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """Settings from what a user gave, where None stands for the default."""
        known = [item.name for item in fields(cls)]
        for name in options.keys() - set(known):
            import difflib

            close = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean {close[0]}?" if close else f"Known: {', '.join(known)}."
            raise InputError(f"unknown option {name!r}. {hint}")
        given = {name: value for name, value in options.items() if value is not None}
        name = str(given.get("algorithm", "sca")).lower()
        if given.get("as_published") and name in _CONVEX and applies("as_published", name):
            given = {"tolerance": 0.01, "solver": "clarabel", **given}
        return cls(**given)

    def __post_init__(self) -> None:
        for name, value in self._checked().items():
            object.__setattr__(self, name, value)
        self._check_combination()

    @property
    def beta(self) -> float:
        return beta_of(self.utility)

    def _checked(self) -> dict[str, Any]:
        values: dict[str, Any] = {
            "solver": choice("--solver", self.solver, ("fast", "clarabel", "ecos")),
            "link": choice("--link", self.link, LINKS),
            "on_loss": choice("--on-loss", self.on_loss, ("stop", "hold")),
            "utility": _utility_name(self.utility),
        }
        if not (isinstance(self.algorithm, str) and is_custom(self.algorithm)):
            values["algorithm"] = choice(
                "--algorithm", self.algorithm, (*ALGORITHMS, "or file.py:Name")
            )
        if self.centre_link is not None:
            values["centre_link"] = choice("--centre-link", self.centre_link, LINKS)
        for name, (low, high) in (_REALS | _INTEGERS).items():
            if (value := getattr(self, name)) is not None:
                values[name] = number(flag(name), value, low, high)
                if name in _INTEGERS:
                    if value != int(value):
                        raise InputError(f"{flag(name)} must be a whole number, not {value!r}.")
                    values[name] = int(value)
        for name in ("as_published", "warm_start", "trace"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}.")
            values[name] = bool(getattr(self, name))
        try:
            values["parameters"] = json.loads(json.dumps(dict(self.parameters), allow_nan=False))
        except (TypeError, ValueError):
            raise InputError(
                "a method's parameters must be a table of finite numbers, text, or lists of them."
            ) from None
        return values

    def _check_combination(self) -> None:
        for option, algorithms in _APPLIES_TO.items():
            value = getattr(self, option)
            if value and value != _UNSET.get(option) and not applies(option, self.algorithm):
                why = "sca needs the whole table of gains. " * (
                    (option, self.algorithm) == ("neighbours", "sca")
                )
                raise InputError(
                    f"{flag(option)} does not apply to {self.algorithm}. {why}"
                    f"Drop it, or choose one of: {', '.join(algorithms)}."
                )
        if self.solver == "ecos" and self.algorithm != "sca":
            raise InputError("--solver ecos solves only the turns of sca. Use fast or clarabel.")
        if self.as_published and self.algorithm not in BASELINES:
            departs = self.bits or self.starts > 1 or self.warm_start or self.solver != "clarabel"
            if departs:
                raise InputError(
                    "--as-published fixes the start, the solver and exact values. "
                    "Drop --solver, --bits, --starts and --start, or drop --as-published."
                )
        if self.on_loss == "hold" and self.algorithm in (*CENTRAL, *EXCHANGE, *BASELINES):
            object.__setattr__(self, "on_loss", "stop")  # one shot: no rounds to go on with


def _utility_name(utility: str | float) -> str | float:
    """The name of a utility that has one, and otherwise its β."""
    beta = beta_of(utility)
    return next((name for name, named in NAMED.items() if named == beta), beta)
