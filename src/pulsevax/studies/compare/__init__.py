"""Comparing scenarios: the totals of outcomes, what is averted, and the doses that it takes."""
