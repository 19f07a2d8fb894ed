from cobeam.comparing.comparison import *  # noqa: F403
