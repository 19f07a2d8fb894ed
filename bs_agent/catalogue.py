from bs_agent.user_methods import *  # noqa: F403
