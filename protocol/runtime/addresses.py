from protocol.nodes import *  # noqa: F403
