"""A MkDocs hook that writes the reference from the code.

It replaces each `<!-- generated: NAME -->` of a page with what `PARTS[NAME]` gives. The words are
those of `--help` and `help()`, so they are edited in the code.
"""

import functools
import inspect
import re
import typing
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import NoneType, UnionType

import typer
from numpy import ndarray
from numpy.typing import ArrayLike
from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption

import cobeam
from cobeam.cli.main import app
from cobeam.studies.scoring import Knowledge
from cobeam.studies.study import StudyKeys
from cobeam_base.options import Option, options_of
from protocol.settings import OPTIONS
from scenarios.generators.registry import MODELS
from scenarios.importing.options import ImportOptions, ScenarioOptions

Blocks = Iterator[str]
"""Paragraphs, headings and tables, in Markdown."""

RESULTS = ["Result", "Slot", "Traffic", "Seconds", "Comparison", "Verification", "Bound"]
RESULTS += ["Sweep", "Track", "Delivery", "Beams"]
_MARKER = re.compile(r"<!-- generated: ([\w ]+) -->")
_ENTRY = re.compile(r"\w+(?:, \w+)*: ")


def on_page_markdown(markdown: str, **_: object) -> str:
    return _MARKER.sub(lambda marker: "\n\n".join(PARTS[marker[1]]()), markdown)


def _plain(text: str) -> str:
    """Text from the code, in which only `backticks` are markup. A flag is set as code too."""
    parts = re.split(r"(`[^`]*`|(?<![\w-])--[a-z][\w-]*)", " ".join(text.split()))
    parts[1::2] = [f"`{code.strip('`')}`" for code in parts[1::2]]
    parts[::2] = [re.sub(r"[\\*_|$\[\]]", r"\\\g<0>", part) for part in parts[::2]]
    parts[::2] = [part.replace("<", "&lt;") for part in parts[::2]]
    return "".join(parts)


def _definitions(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """A table of names and their meanings."""
    lines = [(f"{title} {{.names}}", "Meaning"), ("---", "---"), *rows]
    return "\n".join(f"| {name} | {meaning} |" for name, meaning in lines)


def _commands(group: TyperGroup, name: str) -> Blocks:
    for word, command in group.commands.items():
        if command.hidden:
            continue
        if isinstance(command, TyperGroup):
            yield from _commands(command, f"{name} {word}")
        else:
            yield from _command(command, f"{name} {word}")


def _command(command: TyperCommand, name: str) -> Blocks:
    arguments, panels = [], defaultdict(list)
    for one in command.params:
        if isinstance(one, TyperArgument):
            arguments.append((one.metavar or one.name.upper(), one.help or ""))
        elif not one.hidden:
            panels[one.rich_help_panel or "Options"].append(_flag(one))
    yield f"## {name}"
    yield from map(_plain, (command.help or "").split("\n\n"))
    yield f"```text\n{' '.join([name, *(word for word, _ in arguments)])} [OPTIONS]\n```"
    if arguments:
        yield _definitions("Arguments", [(f"`{a}`", _plain(text)) for a, text in arguments])
    for heading, rows in panels.items():
        yield _definitions(heading, rows)


def _flag(flag: TyperOption) -> tuple[str, str]:
    value = "" if flag.is_flag else f" {flag.metavar or 'VALUE'}"
    text = flag.help or ""
    if flag.required:
        text += " Required."
    elif not flag.is_flag and flag.default is not None:
        text += f" Default: {flag.default}."
    return "<br>".join(f"`{one}{value}`" for one in flag.opts + flag.secondary_opts), _plain(text)


def _keys(options: Iterable[Option], heading: str = "") -> Blocks:
    groups = defaultdict(list)
    for one in options:
        groups[heading or one.heading].append((f"`{one.name}`", _plain(one.description)))
    for title, rows in groups.items():
        yield _definitions(title, rows)


def _model_keys() -> Blocks:
    for name, model in MODELS.items():
        yield f'### {name}\n\n`model = "{name}"`: {model.about}.'
        yield from _keys(options_of(model.options).values(), "Keys")


def _type(hint: object) -> str:
    """An annotation, without the modules that its names come from."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Annotated:
        return _type(parts[0])
    if origin in (typing.Union, UnionType):
        if set(arrays := typing.get_args(ArrayLike)) <= set(parts):
            parts = (*(part for part in parts if part is str or part not in arrays), "ArrayLike")
        return " | ".join(map(_type, parts))
    if origin is typing.Literal:
        return " | ".join(map(repr, parts))
    if origin is ndarray:
        return "ndarray"
    if origin and parts:
        return f"{_type(origin)}[{', '.join(map(_type, parts))}]"
    if isinstance(hint, list):
        return f"[{', '.join(map(_type, hint))}]"
    return {NoneType: "None", ...: "..."}.get(hint) or getattr(hint, "__name__", str(hint))


def _call(name: str, function: Callable[..., object]) -> str:
    """Its signature. A long run of keywords stands as `...`, since a table lists them."""
    signature = inspect.signature(function)
    leading, keywords = [], []
    for one in signature.parameters.values():
        word = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "") + one.name
        word += "" if one.default is one.empty else f"={one.default!r}"
        if one.name != "self":
            (keywords if one.kind is one.KEYWORD_ONLY else leading).append(word)
    if keywords:
        leading += ["*", *(keywords if len(keywords) < 7 else ["..."])]
    returned = signature.return_annotation
    arrow = "" if returned in (signature.empty, None) else f" -> {_type(returned)}"
    return f"{name}({', '.join(leading)}){arrow}"


def _docstring(text: str, types: Mapping[str, object], heading: str) -> Blocks:
    """Its paragraphs, with each run of `name: meaning` lines as a table."""
    for paragraph in text.split("\n\n"):
        title, _, below = paragraph.partition("\n")
        has_title = title.endswith(":") and _ENTRY.match(below.strip())
        body = below if has_title else paragraph
        if not _ENTRY.match(body.strip()):
            yield _plain(paragraph)
            continue
        rows = []
        for name, meaning in _entries(inspect.cleandoc(f"\n{body}"), types):
            kind = f"<br><small>{_plain(_type(types[name]))}</small>" if name in types else ""
            rows.append((f"`{name}`", _plain(meaning) + kind))
        yield _definitions(title[:-1] if has_title else heading, rows)


def _entries(lines: str, names: Iterable[str]) -> list[tuple[str, str]]:
    """An entry begins a line, or follows a full stop if its name is a known one."""
    known = "|".join(names) or r"(?!)"
    texts = re.split(rf"\n(?={_ENTRY.pattern})", lines)
    texts = [part for text in texts for part in re.split(rf"(?<=\.) (?=(?:{known}): )", text)]
    return [(name, meaning) for name, _, meaning in (text.partition(": ") for text in texts)]


def _function(name: str) -> Blocks:
    function = getattr(cobeam, name)
    parameters = inspect.signature(function).parameters
    yield f"### `{name}`"
    yield f"```python\n{_call(f'cobeam.{name}', function)}\n```"
    types = {key: one.annotation for key, one in parameters.items()}
    yield from _docstring(inspect.getdoc(function) or "", types, "Arguments")


def _class(name: str, level: str) -> Blocks:
    cls = getattr(cobeam, name)
    anchor = f"class-{name.lower()}" if name.lower() in cobeam.__all__ else name.lower()
    yield f"{level} `{name}` {{#{anchor}}}"
    types = {key: hint for key, hint in inspect.get_annotations(cls).items() if key[0] != "_"}
    yield from _docstring(inspect.getdoc(cls) or "", types, "Fields")
    properties, methods = [], []
    for key, member in vars(cls).items():
        if key.startswith("_"):
            continue
        if isinstance(member, property | functools.cached_property) and member.__doc__:
            properties.append((f"`{key}`", _plain(member.__doc__)))
        elif inspect.isfunction(member):
            methods.append(f"**`{_call(f'{name}.{key}', member)}`**")
            methods += _docstring(inspect.getdoc(member) or "", {}, "Arguments")
    if properties:
        yield _definitions("Properties", properties)
    yield from methods


def _python() -> Blocks:
    """Every public name that is not among the results."""
    names = [name for name in cobeam.__all__ if name not in RESULTS]
    yield "## Functions"
    for name in filter(str.islower, names):
        yield from _function(name)
    yield "## Classes"
    classes = [name for name in names if not name.islower()]
    for name in sorted(classes, key=lambda name: name.endswith("Error")):
        yield from _class(name, "###")


PARTS: dict[str, Callable[[], Blocks]] = {
    "commands": lambda: _commands(typer.main.get_group(app), "cobeam"),
    "python": _python,
    "results": lambda: (block for name in RESULTS for block in _class(name, "##")),
    "scenario keys": lambda: _keys(options_of(ScenarioOptions).values(), "Keys"),
    "model keys": _model_keys,
    "import keys": lambda: _keys(options_of(ImportOptions).values()),
    "study keys": lambda: _keys(options_of(StudyKeys).values(), "Keys"),
    "knowledge keys": lambda: _keys(options_of(Knowledge).values(), "Keys"),
    "run keys": lambda: _keys(one for one in OPTIONS.values() if one.in_study),
}
