from cobeam_maths.hub.timetable import *  # noqa: F403
