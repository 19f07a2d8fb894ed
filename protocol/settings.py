"""The options of a run, each declared once: flags, keywords and study keys all derive from here.

`cobeam --help` reads this table, so NumPy is imported only once a value is checked.
"""

import json
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, Self, cast

from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.links import PROFILES, RANGES
from cobeam_base.options import Option, Options, options_of, spelt
from cobeam_maths.methods.registry import CUSTOM, DEFAULT_METHOD, METHODS, Entry, entry_of
from cobeam_maths.solvers.registry import DEFAULT_SOLVER, PUBLISHED_SOLVER, SOLVERS

Need = Literal["iteration", "rounds", "centre", "simulation"]
_LACK: dict[Need | None, str] = {
    "iteration": "{method} does not iterate",
    "rounds": "{method} has no rounds between the stations",
    "centre": "{method} has no control centre or hub",
    "simulation": "real processes take the time that they take. Add {in_process}",
}


@dataclass(frozen=True, kw_only=True)
class RunOption(Option):
    """An option, and the methods and runs to which it applies."""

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
    argument: str = ""
    """Its name in commands and functions that take it as an argument of their own."""

    @property
    def spelt(self) -> str:
        return spelt(self.argument) if self.argument else super().spelt


def _option(default: object, text: str, metavar: str = "", **facts: Any) -> Any:
    return RunOption(default=default, help=text, metavar=metavar, **facts).as_field()


_backhaul = partial(_option, heading="Backhaul", needs_messages=True)
_faults = partial(_option, heading="Faults", needs_messages=True)


def is_custom(algorithm: str) -> bool:
    """Whether `algorithm` names a user's class, as `file.py:Name`."""
    return ":" in algorithm


def class_name(algorithm: str) -> str:
    """The `Name` of `file.py:Name`. A built-in name comes back as it is."""
    return algorithm.rpartition(":")[2]


def entry_or_blank(algorithm: str) -> Entry:
    """A method's entry. A name from outside the registry takes no option and has no rounds."""
    return CUSTOM if is_custom(algorithm) else METHODS.get(algorithm.lower(), Entry())


def _algorithm(name: str, algorithm: object) -> str:
    if isinstance(algorithm, str) and is_custom(algorithm):
        return algorithm
    return values.word(name, algorithm, (*METHODS, "or file.py:Name"))


def _utility(option_name: str, utility: str | float) -> str | float:
    """The name of a utility that has one, and otherwise its β."""
    from cobeam_maths.utility import NAMED, beta_of

    beta = beta_of(utility, option_name)
    return next((name for name, named in NAMED.items() if named == beta), beta)


def _slots(name: str, slots: object) -> str | int:
    if isinstance(slots, str) and slots.strip().lower() == "auto":
        return "auto"
    return values.whole(f"{name}, if not auto,", values.typed(name, slots), 1, 1024)


def _parameters(name: str, given: Any) -> dict[str, Any]:
    """From a table, or from NAME=VALUE texts, whose values are read as JSON where they can be."""
    if isinstance(given, list) and all(isinstance(pair, str) for pair in given):
        given = {key: _json_or_text(text) for key, text in values.pairs(name, given)}
    return values.plain_parameters(given)


def _json_or_text(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:
        return text


# fmt: off
@dataclass(frozen=True, kw_only=True)
class Scoring(Options):
    """What turns beams into rates, and rates into a utility."""

    HEADING = "Rates and utility"

    utility: str | float = _option(
        "sum", "sum, geometric, harmonic, max-min, or any β ≥ 0.", "NAME", check=_utility)
    fading: str = _option(
        "exact", "The outage formula: the scenario's own, or Rayleigh's even with direct rays.",
        "NAME", choices=("exact", "rayleigh"), label="{}")
    bandwidth_mhz: float | None = _option(
        None, "Give rates in Mbit/s for this bandwidth, and not for the scenario's.", "MHZ",
        within=(1e-6, 1e6))
    radio: str = _option(
        "nr", "Mbit/s are those of one layer of an NR link, or of Shannon's rate.", "NAME",
        choices=("nr", "shannon"))
    downlink_share: float = _option(
        1.0, "The share of the time or band that the downlink has, for Mbit/s.", "SHARE",
        within=(1e-3, 1))


@dataclass(frozen=True)
class Settings(Scoring):
    """The options of `cobeam run`, checked, and the same at every node."""

    HEADING = "Method"

    algorithm: str = _option(
        DEFAULT_METHOD, f"{', '.join(METHODS)}, or your own file.py:Name.", "NAME",
        argument="algorithm", check=_algorithm)
    _: KW_ONLY
    parameters: dict[str, Any] = _option(  # noqa: RUF009
        {}, "The parameters of your own method, by name.", "NAME=VALUE",
        check=_parameters, restricted=True, flag_name="param")
    tolerance: float = _option(
        1e-3, "Stop when a round changes the rates by less than this share.", "SHARE",
        within=(0, 1), needs="iteration")
    stop_on: str = _option(
        "rates", "Test the change of each user's rate, or only the utility's, as the paper does.",
        "NAME", choices=("rates", "utility"), needs="iteration")
    max_rounds: int = _option(
        100, "Stop after this many rounds.", "N", within=(1, 10**6), needs="iteration")
    solver: str = _option(
        DEFAULT_SOLVER, "The solver of each convex problem.", "NAME",
        choices=SOLVERS, restricted=True)
    as_published: bool = _option(
        False, "Keep to the paper's problem, solver and 1% rule.", restricted=True,
        label="as published")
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
        False, "The user gave beams to begin from.",
        argument="start", flag_name="start", restricted=True, in_study=False)
    seed: int = _option(0, "Seeds every random draw.", "N", within=(0, 2**63 - 1))
    slots: str | int = _option(
        "auto", "How many shared time slots to work on; 1 gives one set of beams.", "N",
        check=_slots, restricted=True, label="slots: {}")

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
        300.0, "Wait this long for every station to join. By default, a deployment waits 2 s a "
        "station if that is longer, and a local run waits less.", "S",
        within=(0.5, 1e7), local=True)
    on_loss: str = _faults(
        "stop", "Stop when a station is lost, or hold its last beam and go on.", "NAME",
        choices=("stop", "hold"), needs="rounds")

    solve_cost_ms: float | None = _backhaul(
        None, "In memory, charge this a solve, for repeatable times.", "MS",
        within=(0, 1e6), needs="simulation")
    trace: bool = _option(
        False, "Record every message as it is sent, with its values.", "FILE",
        argument="trace", needs_messages=True, in_study=False)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Settings from what a user gave, where None stands for the default."""
        from cobeam_maths.methods.registry import PUBLISHED_TOLERANCE

        values.only("option", given, OPTIONS)
        given = {name: value for name, value in given.items() if value is not None}
        entry = entry_of(_algorithm(spelt("algorithm"), given.get("algorithm", cls.algorithm)))
        if given.get("as_published") and {"as_published", "solver"} <= entry.options:
            rule = {"tolerance": PUBLISHED_TOLERANCE, "stop_on": "utility"}
            given = {**rule, "solver": PUBLISHED_SOLVER, **given}
        return cls(**given)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_combination()

    @cached_property
    def beta(self) -> float:
        from cobeam_maths.utility import beta_of

        return beta_of(self.utility)

    @property
    def changed(self) -> list[RunOption]:
        """The options that are not at their defaults."""
        return [one for name, one in OPTIONS.items() if getattr(self, name) != one.default]

    def in_effect(self, *, one_shot: bool, simulated: bool) -> tuple[Self, list[Caveat]]:
        """These settings less those that the run ignored, and a caveat for each of those.

        one_shot: a user's method has no rounds. simulated: the run was driven in memory.
        """
        lacking = _lacking(entry_of(self.algorithm), one_shot, simulated)
        ignored = [option for option in self.changed if option.needs in lacking]
        words = {"method": class_name(self.algorithm), "in_process": spelt("in_process", True)}
        caveats = [ignored_option(one.spelt, _LACK[one.needs].format(**words)) for one in ignored]
        defaults = {option.name: option.default for option in ignored}
        return replace(self, **defaults) if ignored else self, caveats

    def _check_combination(self) -> None:
        entry = entry_of(self.algorithm)
        for option in self.changed:
            if option.restricted and option.name not in entry.options:
                methods = METHODS | {"a method of your own": CUSTOM}
                takers = [name for name, one in methods.items() if option.name in one.options]
                raise InputError(
                    f"{option.spelt} does not apply to {self.algorithm}. "
                    f"Drop it, or choose one of: {', '.join(takers)}."
                )
        if entry.only_utility not in (None, self.utility):
            raise InputError(
                f"{self.algorithm} maximises only the {entry.only_utility} utility. "
                f"Use {spelt('utility', entry.only_utility)}, or another algorithm."
            )
        if "solver" not in entry.options:
            return
        if self.solver not in entry.solvers:
            raise InputError(
                f"{spelt('solver', self.solver)} cannot solve the problems of {self.algorithm}. "
                f"Use {' or '.join(entry.solvers)}."
            )
        departs = self.bits or self.starts > 1 or self.warm_start
        if self.as_published and (departs or self.solver != PUBLISHED_SOLVER):
            others = ", ".join(map(spelt, ("solver", "bits", "starts", "start")))
            raise InputError(
                f"{spelt('as_published')} fixes the start, the solver and exact values. "
                f"Drop it, or else drop each of {others}."
            )
# fmt: on


OPTIONS = cast(dict[str, RunOption], options_of(Settings))
RADIO_OPTIONS = ("bandwidth_mhz", "radio", "downlink_share")
"""Those that turn rates into Mbit/s."""


def ignored_option(name: str, why: str) -> Caveat:
    return Caveat("option-ignored", f"{name} was ignored: {why}.")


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
