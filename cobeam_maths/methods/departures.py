from cobeam_maths.methods.registry import *  # noqa: F403
