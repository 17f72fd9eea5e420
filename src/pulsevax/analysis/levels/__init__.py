"""Cycles of systems that act when a state reaches a level: pulses on conditions, and rates that switch.

`system` finds the levels, and `flow` runs from one event to the next. `return_map` makes a cycle a fixed point, whose
derivative allows for the moving times of the events. `search` finds the cycle that a run approaches.
"""
