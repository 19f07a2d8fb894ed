from cobeam.cli.flags import *  # noqa: F403
