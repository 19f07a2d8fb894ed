"""Hub pricing: stations choose directions, and a hub that sees only gains sets the rest.

Noise and power limits are 1. The hub's arrays have a leading axis of B draws, which is 1 in a
run. There are K stations, J users, L links and S slots.
"""
