from cobeam_maths.slots import *  # noqa: F403
