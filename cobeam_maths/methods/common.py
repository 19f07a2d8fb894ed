from cobeam_maths.lockstep import *  # noqa: F403
