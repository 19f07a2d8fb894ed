from scenarios.opening import *  # noqa: F403
