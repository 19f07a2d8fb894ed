"""The flags that say how to read a data file, and those that set what a file does not hold."""

from cobeam.cli.flags import Flags
from cobeam_base.options import Options, options_of
from scenarios.importing.options import ReadingOptions, ScenarioOptions


def _panel(declared: type[Options]) -> dict[str, Flags]:
    options = options_of(declared).items()
    return {declared.HEADING: {name: (o.kind, o.metavar, o.description) for name, o in options}}


READING, SETTINGS = _panel(ReadingOptions), _panel(ScenarioOptions)
