"""Hub pricing: stations choose directions, and a hub that sees only gains sets the rest.

Noise and power limits are 1. The hub's arrays have a leading axis of B draws, which is 1 in a
run. There are K stations, J users, L links and S slots.

`steering` is a station's part: its `Station` finds directions, and measures their gains. The
`planner` takes nothing but such gains, and keeps its slots in a `pool`. Three drivers join the
parts: `server` by messages in the format of `wire`, `batch` in one process that holds the links,
and `sketch_server` in one that holds only their `sketches`.
"""
