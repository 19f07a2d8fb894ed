from cobeam_base.links import *  # noqa: F403
