from cobeam_base.reading import *  # noqa: F403
