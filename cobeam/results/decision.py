from cobeam.comparing.decision import *  # noqa: F403
