from cobeam_maths.interface import *  # noqa: F403
