from protocol.outbox import *  # noqa: F403
