"""Long-term behaviour: a model's attractor (`orbit`), its branches (`bifurcate`), and bistability (`outbreaks`).

Solutions and their stability come from collocation (`analysis.periodic`, `continuation`, `switching`, `seeds`) or from
`shooting`, and `select` chooses between the two. `branch_point` states what either must provide. `following` steps
along a branch, and `detection` locates its bifurcations.
"""
