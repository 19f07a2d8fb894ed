from protocol.messages import *  # noqa: F403
