"""Cycles of a periodically forced system, as fixed points of its period map on the compiled engine.

`period_map` runs the system, and `coordinates` chooses the unknowns. `fixed_point` solves for a cycle by Newton's
method, with derivatives from `linearisation`. `invasion` adds the modes of an absent infection, and `profile` samples
the cycle. `search` finds attractors from long runs, and `separation` measures chaos. Along a parameter, `branches`
scans for attractors, and `points` are the steps that follow them. `memoryless` imitates kernels and stays
cheaply, and `correction` turns its runs into those of the true system. `coarse` keeps the steps that runs
of many strata replay, and `forgetting` fixes the unknowns that healing erases.
"""
