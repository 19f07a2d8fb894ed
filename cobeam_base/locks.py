from cobeam_base.files import *  # noqa: F403
