"""The one way to declare an option: a dataclass field, with its range and its help.

    @dataclass(frozen=True, kw_only=True)
    class Replay(Options):
        window: int = option(4, "Estimate from this many instants.", "N", within=(1, 1000))

That field is the keyword `window`, the key `window` in a TOML file, and the flag `--window`.
`cobeam --help` reads the declarations, so a module that holds one imports no NumPy.
A public function gets its keywords from the same classes, through a `Call`.

A command takes its flags from such classes with `@with_options`. A `Call` inherits them, and adds
the arguments that only Python has. `@takes` makes its fields the function's signature.
"""

import contextlib
import copy
import functools
import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field, fields, replace
from types import UnionType
from typing import Any, ClassVar, ParamSpec, Self, TypeVar, get_args

from cobeam_base import values
from cobeam_base.formats import help_entry

Check = Callable[[str, Any], object]
"""From an option's name as the user spells it, and what they gave, to the tidy value."""

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

_typed: ContextVar[Mapping[str, str] | None] = ContextVar("typed", default=None)
"""None in Python. In a command, the `variables` of `spelling`."""


@contextlib.contextmanager
def spelling(*, flags: bool, **variables: str) -> Iterator[None]:
    """Within the block, this thread's messages name options by their flags, or else by keywords.

    variables: for an option, the environment variable that the user sets in place of its flag.
    """
    before = _typed.set(variables if flags else None)
    try:
        yield
    finally:
        _typed.reset(before)


def flags_are_typed() -> bool:
    return _typed.get() is not None


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def spelt(name: str, value: object = None) -> str:
    """An option as this user would type it, for a message.

    On the command line `--max-rounds`, `--link dsl` and `--in-process`. In Python the same
    calls give `max_rounds`, `link='dsl'` and `in_process=True`, and under Compose `LINK=dsl`.
    """
    variables = _typed.get()
    if variables is None:
        return name if value is None else f"{name}={value!r}"
    if name in variables:
        return variables[name] if value is None else f"{variables[name]}={value}"
    return flag_of(name) if value is None or value is True else f"{flag_of(name)} {value}"


@dataclass(frozen=True, kw_only=True)
class Option:
    """All that is known of one option."""

    default: Any
    help: str
    metavar: str = ""
    """What stands for the value in a command's help, such as N or FILE."""
    within: tuple[float, float] = (-math.inf, math.inf)
    """The range of an int or a float, with both ends."""
    choices: Collection[str] = ()
    check: Check | None = None
    """For a value that is not simply a number, a choice or a switch."""
    heading: str = ""
    """Its place in a command's help, if that is not the HEADING of its class."""
    flag_name: str = ""
    """The name of its flag, if that is not the name of its field."""

    name: str = ""
    """The name of its field."""
    kind: Any = str
    """What a flag's text is read as: the field's type, or the first type of its union."""

    @property
    def flag(self) -> str:
        return flag_of(self.flag_name or self.name)

    @property
    def spelt(self) -> str:
        """Its flag on the command line, and its keyword in Python."""
        return spelt(self.flag_name or self.name) if flags_are_typed() else self.name

    @property
    def description(self) -> str:
        """Its help, choices and default."""
        sentences = [self.help]
        if self.choices:
            sentences.append(f"One of {', '.join(self.choices)}.")
        if self.kind is not bool and self.default not in (None, "", (), [], {}):
            sentences.append(f"Default: {self.default}.")
        return " ".join(sentences)

    def checked(self, value: object) -> Any:
        """The value, tidied, or an InputError that names the option."""
        if value is None and self.default is None:
            return None
        if self.check:
            return self.check(self.spelt, value)
        if self.choices:
            return values.word(self.spelt, value, self.choices)
        if self.kind is bool:
            return values.switch(self.spelt, value)
        if self.kind is int:
            return values.whole(self.spelt, value, *self.within)
        if self.kind is float:
            return values.real(self.spelt, value, *self.within)
        return value

    def as_field(self) -> Any:
        about = {"option": self}
        if isinstance(self.default, list | dict):
            return field(default_factory=lambda: copy.copy(self.default), metadata=about)
        return field(default=self.default, metadata=about)


def option(default: object, help: str, metavar: str = "", **facts: Any) -> Any:
    """A field of an `Options` class. `facts` are the other attributes of `Option`."""
    return Option(default=default, help=help, metavar=metavar, **facts).as_field()


@dataclass(frozen=True)
class Options:
    """The base of a frozen dataclass of options, which checks and tidies each when it is made.

    A subclass changes an inherited default with a plain `height_m: float = 10`. Checks that
    concern several options go in its `__post_init__`, after a call to this one.
    """

    HEADING: ClassVar[str] = "Options"

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """From keywords, flags or a TOML table, in which None stands for the default."""
        values.only("option", given, options_of(cls))
        return cls(**{name: value for name, value in given.items() if value is not None})

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        """From those of the keys that this class declares."""
        return cls.of({name: given[name] for name in options_of(cls) if name in given})

    def __post_init__(self) -> None:
        for name, one in options_of(type(self)).items():
            object.__setattr__(self, name, one.checked(getattr(self, name)))


_tables: dict[type[Options], dict[str, Option]] = {}


def options_of(declared: type[Options]) -> dict[str, Option]:
    """The options of a class by name, in the order of its fields."""
    if declared in _tables:
        return _tables[declared]
    table: dict[str, Option] = {}
    for parent in reversed(declared.__bases__):
        if issubclass(parent, Options):
            table |= options_of(parent)
    for one in fields(declared):
        if "option" in one.metadata:
            own = one.metadata["option"]
            kind = get_args(one.type)[0] if isinstance(one.type, UnionType) else one.type
            heading = table.get(one.name, own).heading or declared.HEADING
            table[one.name] = replace(own, name=one.name, kind=kind, heading=heading)
        elif one.name in table:
            table[one.name] = replace(table[one.name], default=one.default)
    offered = [one.name for one in fields(declared) if one.init]
    _tables[declared] = {name: table[name] for name in offered if name in table}
    return _tables[declared]


@dataclass(frozen=True)
class Call(Options):
    """The arguments of a public function: a class with this base first, and then its options.

    Its plain fields are the arguments that only Python has. One with `init=False` withdraws an
    inherited option. Nothing is checked here, but where a group is made from `given`.
    """

    IS_OPEN: ClassVar[bool] = False
    """The function itself refuses unknown keywords, as a file or a model decides which exist."""

    given: dict[str, Any] = field(init=False)
    """The arguments that the caller gave."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """In an option, None stands for the default."""
        names, options = [one.name for one in fields(cls) if one.init], options_of(cls)
        if not cls.IS_OPEN:
            values.only("option", given, names)
        given = {key: one for key, one in given.items() if one is not None or key not in options}
        call = cls(**{name: given[name] for name in names if name in given})
        object.__setattr__(call, "given", given)
        return call

    def __post_init__(self) -> None:
        pass

    def part(self, group: type[Options]) -> dict[str, Any]:
        """Those of the group's options that the caller gave."""
        return {name: self.given[name] for name in options_of(group) if name in self.given}

    def without(self, *names: str) -> dict[str, Any]:
        """All else that the caller gave."""
        return {name: value for name, value in self.given.items() if name not in names}


def takes(
    declared: Callable[Arguments, Call],
) -> Callable[[Callable[[Any], Answer]], Callable[Arguments, Answer]]:
    """Turn a function of one `Call` into a function of that class's fields.

    Editors and type checkers see those as its parameters, and `help()` describes each option.
    """
    assert isinstance(declared, type) and issubclass(declared, Call)
    options = options_of(declared)
    parameters = {
        name: one.replace(default=options[name].default) if name in options else one
        for name, one in inspect.signature(declared).parameters.items()
    }

    def decorate(function: Callable[[Any], Answer]) -> Callable[Arguments, Answer]:
        signature = inspect.signature(function).replace(parameters=[*parameters.values()])

        @functools.wraps(function)
        def public(*positional: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
            known = {name: value for name, value in keywords.items() if name in parameters}
            return function(declared.of(signature.bind(*positional, **known).arguments | keywords))

        vars(public)["__signature__"] = signature
        public.__doc__ = "\n\n".join([inspect.getdoc(function) or "", *_sections(options)])
        return public

    return decorate


def _sections(options: Mapping[str, Option]) -> list[str]:
    """For a docstring: each heading, with its options below it."""
    lines: dict[str, list[str]] = {}
    for name, one in options.items():
        lines.setdefault(one.heading, []).append(help_entry(name, one.description))
    return ["\n".join([f"{heading}:", *below]) for heading, below in lines.items()]
