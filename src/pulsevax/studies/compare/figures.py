"""From each scenario's running totals to the figures of a comparison.

Differences are taken sample by sample, before any mean or quantile, so that what the scenarios share cancels.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from pulsevax.numerics.arrays import Floats
from pulsevax.studies.compare.result import LEVELS
from pulsevax.studies.compare.tallies import DOSES, ScenarioSystem, Tally

NOISE = 100  # times the runs' tolerance, relative to the totals: a smaller difference between two may be their error
ALL = "all"  # the label of a row whose outcome is not split by some index


class Figures:
    """The figures of a comparison. `amounts` holds for each scenario an array over samples, intervals and places."""

    def __init__(self, shared: ScenarioSystem, amounts: Mapping[str, Floats], baseline: str, rtol: float) -> None:
        self._shared, self._amounts, self._baseline, self._rtol = shared, amounts, baseline, rtol
        self.series = self._each(lambda scenario, name: self._of(scenario, shared.tallies[name]).sum(axis=2))
        self.totals = self._each(lambda scenario, name: self.series[scenario][name].sum(axis=1))
        self.averted = self._each(lambda scenario, name: self.totals[baseline][name] - self.totals[scenario][name])
        self._comparable = {scenario: shared.differ_only_in_doses(scenario, baseline) for scenario in amounts}
        tally = shared.tallies.get(DOSES)
        self.doses = {scenario: self._of(scenario, tally).sum(axis=(1, 2)) for scenario in amounts} if tally else {}

    def _of(self, scenario: str, tally: Tally) -> Floats:
        return self._amounts[scenario][:, :, tally.columns]

    def _each(self, figure: Any) -> dict[str, dict[str, Any]]:
        return {own: {name: figure(own, name) for name in self._shared.outcomes} for own in self._amounts}

    def _beyond_error(self, difference: Floats, size: Floats) -> Floats:
        return np.where(np.abs(difference) > NOISE * self._rtol * np.abs(size), difference, 0)

    def _trade(self, scenario: str, name: str) -> tuple[Floats, Floats]:
        """In each sample, the further doses and what is averted, or 0 for what is only error or has other causes."""
        usual = self.doses[self._baseline]
        if not self._comparable[scenario]:
            return 0 * usual, 0 * usual
        averted = self._beyond_error(self.averted[scenario][name], self.totals[self._baseline][name])
        return self._beyond_error(self.doses[scenario] - usual, usual), averted

    def doses_per_averted(self) -> dict[str, dict[str, float | None]]:
        """The ratio of the means, where both have one sign."""

        def ratio(scenario: str, name: str) -> float | None:
            doses, averted = (float(own.mean()) for own in self._trade(scenario, name))
            return doses / averted if doses * averted > 0 else None

        return self._each(ratio)

    def probability(self) -> dict[str, dict[str, float]]:
        """The share of samples in which more is averted than the error of the runs."""
        usual = self.totals[self._baseline]
        return self._each(
            lambda own, name: float((self._beyond_error(self.averted[own][name], usual[name]) > 0).mean())
        )

    def intervals(self) -> dict[str, Any]:
        """The quantiles at LEVELS of each figure."""

        def ratios(scenario: str, name: str) -> Floats | None:
            doses, averted = self._trade(scenario, name)
            if doses.mean() * averted.mean() <= 0:
                return None
            with np.errstate(all="ignore"):  # where doses buy nothing, each one averted costs infinitely many
                each = np.where(averted * doses.mean() > 0, doses / averted, np.inf)
            return np.quantile(each, LEVELS, method="linear" if np.isfinite(each).all() else "nearest")

        found = {"totals": self.totals, "averted": self.averted, "series": self.series}
        bounds: dict[str, Any] = {key: mapped(own, quantiles) for key, own in found.items()}
        if self.doses:
            bounds |= {"doses": mapped(self.doses, quantiles), "doses_per_averted": self._each(ratios)}
        return bounds

    def table(self, by: Sequence[str], years: Sequence[int] | None, uncertain: bool) -> dict[str, Any]:
        """A long table, split by `years` if they are given, and by indices. Doses have rows, but avert nothing."""
        labels: dict[str, list[Any]] = {heading: [] for heading in ("scenario", "outcome", *by)}
        parts: dict[str, list[Floats]] = {}
        for scenario, tally in product(self._amounts, self._shared.tallies.values()):
            own, usual = (self._of(name, tally) for name in (scenario, self._baseline))
            if years is None:
                own, usual = own.sum(axis=1), usual.sum(axis=1)
            axes: dict[str, Sequence[Any]] = {"year": years} if years is not None else {}
            axes |= {index.name: index.labels for index in tally.indices}
            rows = list(product(*axes.values()))
            columns = dict(zip(axes, zip(*rows, strict=True), strict=True))
            for heading, label in (("scenario", scenario), ("outcome", tally.name), *((name, ALL) for name in by)):
                labels[heading] += columns.get(heading, [label] * len(rows))
            averted = usual - own if tally.name in self._shared.outcomes else np.full(own.shape, np.nan)
            for heading, values in (("total", own), ("averted", averted)):
                values = values.reshape(len(values), -1)
                parts.setdefault(heading, []).append(values.mean(axis=0))
                for end, bound in zip(("lower", "upper"), quantiles(values), strict=True) if uncertain else ():
                    parts.setdefault(f"{heading}_{end}", []).append(bound)
        return {key: tuple(own) for key, own in labels.items()} | {k: np.concatenate(own) for k, own in parts.items()}


def quantiles(values: Floats) -> Floats:
    """The quantiles at LEVELS over the samples, which are the first axis."""
    return np.quantile(values, LEVELS, axis=0)


def mapped(figures: Mapping[str, Any], change: Any) -> dict[str, Any]:
    """Nested mappings with `change` applied to what they hold."""
    return {key: mapped(own, change) if isinstance(own, Mapping) else change(own) for key, own in figures.items()}
