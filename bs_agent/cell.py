from bs_agent.acting import *  # noqa: F403
