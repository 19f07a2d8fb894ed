from scenarios.readers.files import *  # noqa: F403
