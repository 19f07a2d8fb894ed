from cobeam.comparing.table import *  # noqa: F403
