from protocol.runtime.storage import *  # noqa: F403
