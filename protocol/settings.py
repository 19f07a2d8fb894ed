"""The options of a run, each declared once: flags, keywords and study keys all derive from here.

`cobeam --help` reads this table, so NumPy is imported only once a value is checked.
"""

import json
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from types import UnionType
from typing import Any, Literal, get_args, get_origin

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.profiles import PROFILES, RANGES
from cobeam_maths.methods.registry import CUSTOM, DEFAULT_METHOD, METHODS, Entry, entry_of
from cobeam_maths.solvers.registry import DEFAULT_SOLVER, PUBLISHED_SOLVER, SOLVERS

Need = Literal["iteration", "rounds", "centre", "simulation"]
_LACK: dict[Need, str] = {
    "iteration": "{} does not iterate",
    "rounds": "{} has no rounds between the stations",
    "centre": "{} has no control centre or hub",
    "simulation": "real processes take the time that they take. Add --in-process",
}


@dataclass(frozen=True, kw_only=True)
class Option:
    """All that is known of one option."""

    default: Any
    help: str
    metavar: str = ""
    panel: str | None = "Method"
    """Its place in a command's help. None if each command has an argument of its own for it."""
    within: tuple[float, float] | None = None
    choices: Collection[str] = ()
    check: Callable[[Any], Any] | None = None
    """Checks and tidies a value that is neither a number, a choice nor a switch."""
    restricted: bool = False
    """Refused, unless the method's entry in the registry lists it."""
    needs: Need | None = None
    """Ignored, with a warning, in a run that lacks this."""
    needs_messages: bool = False
    """It acts on messages, so a sweep cannot play many draws in one array call."""
    local: bool = False
    """The hosts of one deployment may differ in it."""
    in_study: bool = True
    label: str = ""
    """How a comparison names a scheme that has it set."""
    spelling: str | None = None
    """Its flag, where that is not its name."""
    name: str = ""
    kind: type = str

    @property
    def flag(self) -> str:
        return self.spelling or "--" + self.name.replace("_", "-")

    def checked(self, value: Any) -> Any:
        if value is None and self.default is None:
            return None
        if self.check:
            return self.check(value)
        if self.within:
            number = values.whole if self.kind is int else values.real
            return number(self.flag, value, *self.within)
        if self.choices:
            return values.word(self.flag, value, self.choices)
        return values.switch(self.name, value)


def _option(default: Any, text: str, metavar: str = "", **facts: Any) -> Any:
    about = {"option": Option(default=default, help=text, metavar=metavar, **facts)}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=about)
    return field(default=default, metadata=about)


_backhaul = partial(_option, panel="Backhaul", needs_messages=True)
_faults = partial(_option, panel="Faults", needs_messages=True)


def is_custom(algorithm: str) -> bool:
    """Whether `algorithm` names a user's class, as `file.py:Name`."""
    return ":" in algorithm


def class_name(algorithm: str) -> str:
    """The `Name` of `file.py:Name`. A built-in name comes back as it is."""
    return algorithm.rpartition(":")[2]


def entry_or_blank(algorithm: str) -> Entry:
    """A method's entry. A name from outside the registry takes no option and has no rounds."""
    return CUSTOM if is_custom(algorithm) else METHODS.get(algorithm.lower(), Entry())


def _algorithm(name: Any) -> str:
    if isinstance(name, str) and is_custom(name):
        return name
    return values.word("--algorithm", name, (*METHODS, "or file.py:Name"))


def _utility(utility: str | float) -> str | float:
    """The name of a utility that has one, and otherwise its β."""
    from cobeam_maths.utility import NAMED, beta_of

    beta = beta_of(utility)
    return next((name for name, named in NAMED.items() if named == beta), beta)


def _slots(slots: Any) -> str | int:
    if isinstance(slots, str) and slots.strip().lower() == "auto":
        return "auto"
    return values.whole("--slots, if not auto,", values.typed("--slots", slots), 1, 1024)


def _parameters(parameters: Any) -> dict[str, Any]:
    try:
        return json.loads(json.dumps(dict(parameters), allow_nan=False))
    except (TypeError, ValueError):
        raise InputError(
            "a method's parameters must be a table of finite numbers, text, or lists of them."
        ) from None


# fmt: off
@dataclass(frozen=True)
class Settings:
    """The options of `cobeam run`, checked, and the same at every node."""

    algorithm: str = _option(
        DEFAULT_METHOD, f"{', '.join(METHODS)}, or your own file.py:Name.", "NAME",
        panel=None, check=_algorithm)
    parameters: dict[str, Any] = _option(  # noqa: RUF009
        {}, "A parameter of your own method. May repeat.", "NAME=VALUE",
        check=_parameters, restricted=True, spelling="--param")
    utility: str | float = _option(
        "sum", "sum, geometric, harmonic, max-min, or any β ≥ 0.", "NAME", check=_utility)
    tolerance: float = _option(
        1e-3, "Stop when a round changes the utility less.", "SHARE",
        within=(0, 1), needs="iteration")
    max_rounds: int = _option(
        100, "Stop after this many rounds.", "N", within=(1, 10**6), needs="iteration")
    solver: str = _option(
        DEFAULT_SOLVER, "The solver of each convex problem.", "NAME",
        choices=SOLVERS, restricted=True)
    as_published: bool = _option(
        False, "The paper's algorithm to the letter.", restricted=True, label="as published")
    bits: int | None = _option(
        None, "Quantise the values of the rounds to 2 to 16 bits.", "B",
        within=(2, 16), restricted=True, needs="rounds", needs_messages=True, label="{} bits")
    neighbours: int | None = _option(
        None, "Each user hears only its N strongest interferers.", "N",
        within=(1, 10**6), restricted=True, needs_messages=True, label="{} neighbours")
    starts: int = _option(
        1, "Keep the best of N starts.", "N",
        within=(1, 1000), restricted=True, needs="iteration", label="{} starts")
    warm_start: bool = _option(
        False, "Begin from these beams, a result, or stations' beam.json.", "BEAMS",
        panel=None, restricted=True, in_study=False, spelling="--start")
    seed: int = _option(0, "Seeds every random draw.", "N", within=(0, 2**63 - 1))
    slots: str | int = _option(
        "auto", "How many shared time slots to work on; 1 gives one set of beams.", "N",
        check=_slots, restricted=True, label="slots: {}")
    fading: str = _option(
        "exact", "The outage formula: the scenario's own, or Rayleigh's even with direct rays.",
        "NAME", choices=("exact", "rayleigh"), label="{}")
    bandwidth_mhz: float | None = _option(
        None, "Give rates in Mbit/s for this bandwidth, and not for the scenario's.", "MHZ",
        within=(1e-6, 1e6))

    link: str = _backhaul("none", "The backhaul to emulate.", "NAME", choices=PROFILES)
    delay_ms: float | None = _backhaul(
        None, "One-way delay of every link.", "MS", within=RANGES["delay_ms"])
    jitter_ms: float | None = _backhaul(
        None, "The delay varies by up to this, either way.", "MS", within=RANGES["jitter_ms"])
    rate_mbps: float | None = _backhaul(
        None, "Rate of a node's line, shared by its links.", "MBPS", within=RANGES["rate_mbps"])
    loss: float | None = _backhaul(
        None, "Share of segments that TCP must send again.", "SHARE", within=RANGES["loss"])
    centre_link: str | None = _backhaul(
        None, "The line of the control centre or hub, if it differs.", "NAME",
        choices=PROFILES, needs="centre")

    deadline: float = _faults(
        10.0, "Give up on a station that is silent for this long.", "S", within=(0.5, 1e6))
    solve_deadline: float = _faults(
        3600.0, "Give up on a solve that takes this long.", "S", within=(0.1, 1e7), local=True)
    join_deadline: float = _faults(
        300.0, "Wait this long for every station to join; a local run waits less.", "S",
        within=(0.5, 1e7), local=True)
    on_loss: str = _faults(
        "stop", "Stop when a station is lost, or hold its last beam and go on.", "NAME",
        choices=("stop", "hold"), needs="rounds")

    solve_cost_ms: float | None = _backhaul(
        None, "In memory, charge this a solve, for repeatable times.", "MS",
        within=(0, 1e6), needs="simulation")
    trace: bool = _option(
        False, "Record every message.", "FILE", panel=None, needs_messages=True, in_study=False)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        """Settings from what a user gave, where None stands for the default."""
        from cobeam_maths.methods.departures import PUBLISHED_TOLERANCE

        values.only("option", options, OPTIONS)
        given = {name: value for name, value in options.items() if value is not None}
        entry = entry_of(_algorithm(given.get("algorithm", cls.algorithm)))
        if given.get("as_published") and {"as_published", "solver"} <= entry.options:
            given = {"tolerance": PUBLISHED_TOLERANCE, "solver": PUBLISHED_SOLVER, **given}
        return cls(**given)

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            object.__setattr__(self, name, option.checked(getattr(self, name)))
        self._check_combination()

    @cached_property
    def beta(self) -> float:
        from cobeam_maths.utility import beta_of

        return beta_of(self.utility)

    @property
    def changed(self) -> list[Option]:
        """The options that are not at their defaults."""
        return [one for name, one in OPTIONS.items() if getattr(self, name) != one.default]

    def in_effect(self, *, one_shot: bool, simulated: bool) -> tuple["Settings", list[str]]:
        """These settings less those that the run ignored, and a warning for each of those.

        one_shot: a user's method has no rounds. simulated: the run was driven in memory.
        """
        lacking = _lacking(entry_of(self.algorithm), one_shot, simulated)
        ignored = [option for option in self.changed if option.needs in lacking]
        warnings = [
            f"{option.flag} was ignored: {_LACK[option.needs].format(class_name(self.algorithm))}."
            for option in ignored
            if option.needs
        ]
        defaults = {option.name: option.default for option in ignored}
        return replace(self, **defaults) if ignored else self, warnings

    def _check_combination(self) -> None:
        entry = entry_of(self.algorithm)
        for option in self.changed:
            if option.restricted and option.name not in entry.options:
                methods = METHODS | {"a method of your own": CUSTOM}
                takers = [name for name, one in methods.items() if option.name in one.options]
                raise InputError(
                    f"{option.flag} does not apply to {self.algorithm}. "
                    f"Drop it, or choose one of: {', '.join(takers)}."
                )
        if entry.only_utility not in (None, self.utility):
            raise InputError(
                f"{self.algorithm} maximises only the {entry.only_utility} utility. "
                f"Use --utility {entry.only_utility}, or another algorithm."
            )
        if "solver" not in entry.options:
            return
        if self.solver not in entry.solvers:
            raise InputError(
                f"--solver {self.solver} cannot solve the problems of {self.algorithm}. "
                f"Use {' or '.join(entry.solvers)}."
            )
        departs = self.bits or self.starts > 1 or self.warm_start
        if self.as_published and (departs or self.solver != PUBLISHED_SOLVER):
            raise InputError(
                "--as-published fixes the start, the solver and exact values. "
                "Drop --solver, --bits, --starts and --start, or drop --as-published."
            )
# fmt: on


def _kind(annotation: Any) -> type:
    """The type that a flag is read as: the first of a union."""
    if isinstance(annotation, UnionType):
        return get_args(annotation)[0]
    return get_origin(annotation) or annotation


OPTIONS: dict[str, Option] = {
    one.name: replace(one.metadata["option"], name=one.name, kind=_kind(one.type))
    for one in fields(Settings)
}


def applicable(options: Mapping[str, Any], algorithm: str) -> dict[str, Any]:
    """Those of the options shared by several methods that `algorithm` takes and acts on.

    An option or a solver that nobody knows is kept, for `Settings.of` to refuse.
    """
    entry = entry_or_blank(algorithm)
    lacking = _lacking(entry, one_shot=False, simulated=True)
    useless = {name for name, one in OPTIONS.items() if one.needs in lacking or one.restricted}
    useless -= entry.options
    taken = {name: value for name, value in options.items() if name not in useless}
    solver = str(taken.get("solver")).lower()
    if solver in SOLVERS and solver not in entry.solvers:
        del taken["solver"]
    return taken


def _lacking(entry: Entry, one_shot: bool, simulated: bool) -> set[Need]:
    iterates = not one_shot if entry.custom else entry.iterative
    has: dict[Need, bool] = {
        "iteration": iterates,
        "rounds": iterates and entry.has_rounds,
        "centre": entry.has_centre or entry.has_hub,
        "simulation": simulated,
    }
    return {need for need, present in has.items() if not present}
