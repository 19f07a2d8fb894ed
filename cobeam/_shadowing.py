"""cobeam's inner packages have common names, which a user's own files can shadow."""

import importlib.util
import sys
from pathlib import Path

from cobeam_base.version import INNER_PACKAGES


def refuse_shadowed_packages() -> None:
    home = Path(__file__).resolve().parents[1]
    for name in INNER_PACKAGES:
        if name in sys.modules:
            found = getattr(sys.modules[name], "__file__", None)
        else:
            spec = importlib.util.find_spec(name)
            found = spec.origin if spec else None
        if found and Path(found).resolve().parent != home / name:
            raise ImportError(
                f"{found} hides cobeam's own package {name!r}. "
                "Rename it, or start Python with -P to keep its folder off the path."
            )
