from cobeam.reporting.style import *  # noqa: F403
