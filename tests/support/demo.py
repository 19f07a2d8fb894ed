"""The commands of `make demo`, read from the Makefile."""

import re
import shlex
from pathlib import Path


def demo_commands():
    """Each as its words after `cobeam`. The last is the one that the demo names as the next."""
    recipe = (Path(__file__).parents[2] / "Makefile").read_text().split("\ndemo:")[1]
    pattern = r'\$\(BIN\)/cobeam (.*?)(?: >/dev/null)?(?: \$\(QUIET\)|")$'
    lines = re.findall(pattern, recipe.split("\n\n")[0], re.MULTILINE)
    return [shlex.split(line) for line in lines]
