from protocol.runtime.system import *  # noqa: F403
