"""A fit from end to end: read, search, profile, sample, and carry the uncertainty onwards."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from pulsevax.analysis.ranges import parameter_name
from pulsevax.analysis.runs import UNSETTLED, hidden_switches, run
from pulsevax.errors import ComputationError, InputError
from pulsevax.model.lowering import choose_layout, lower
from pulsevax.model.model import Model, compact_of, settings_of, unspaced
from pulsevax.numerics.arrays import Floats
from pulsevax.studies.batch import whole
from pulsevax.studies.fit import draws, remarks
from pulsevax.studies.fit.data import Data, Selection, read_data, series_wanted
from pulsevax.studies.fit.derived import TAIL, UncertaintyPropagator, thresholds
from pulsevax.studies.fit.descent import FEW_STARTS, SAME_FIT, default_starts, polish, search
from pulsevax.studies.fit.equations import equations
from pulsevax.studies.fit.forecast import distrust, forecasts
from pulsevax.studies.fit.likelihood import Likelihood, ScoredPoints
from pulsevax.studies.fit.noise import noise_named
from pulsevax.studies.fit.observe import observed
from pulsevax.studies.fit.predictor import Predictor
from pulsevax.studies.fit.profile import ProfileEnds, profile
from pulsevax.studies.fit.result import Estimate, Fit, Match
from pulsevax.studies.fit.space import range_of

MOST_STARTS = 10_000  # far more than helps, so a larger number is taken for a slip
MOST_RESTARTS = 5  # of the profiles, each time that they come upon a better fit
SAME_MEAN = 0.01  # standard deviations of the noise, within which writing a stay with lags makes no difference
LEAST_EFFECTIVE_SIZE = 40  # of the importance sample; with fewer, not one is expected in a tail


def likelihood_of(
    model: Model,
    source: Any,
    observe: Mapping[str, str],
    names: Sequence[str],
    noise: str,
    chosen: Selection,
    lagged: bool = True,
) -> tuple[Likelihood, Data]:
    """Read the data and what is observed, and return the likelihood of the values in `names`, with the data."""
    texts = tuple(observe.items()) if isinstance(observe, Mapping) else ()
    if not texts or not all(isinstance(text, str) for pair in texts for text in pair):
        hint = 'give each column an expression, as in observe={"in_bed": "I"}'
        raise InputError("bad-value", "cannot tell what is observed", hint)
    kind, definition = noise_named(noise), compact_of(model)
    seen = observed(definition, texts)
    wanted = dict(zip(observe, seen.incidence, strict=True))
    data = read_data(source, wanted, chosen, definition, kind.name != "normal")
    predictor = Predictor(model, equations(seen, tuple(names), frozenset(settings_of(model)), lagged), data.columns)
    likelihood = Likelihood(predictor, data, kind, [range_of(model, seen.definition, name, names) for name in names])
    if likelihood.rows < len(names) + likelihood.scales:
        what = f"{len(names)} unknowns" + " and the noise" * bool(likelihood.scales)
        message = f"the data have {likelihood.rows} values, too few for {what}"
        raise InputError("too-few-rows", message, "estimate fewer values, or give more rows")
    return likelihood, data


def estimated_names(model: Model, estimate: object) -> list[str]:
    """The names of the values to estimate, checked. A stratified name stands for all its elements."""
    given = [estimate] if isinstance(estimate, str) else list(estimate) if isinstance(estimate, Sequence) else []
    if not given:
        raise InputError("bad-value", "there is nothing to estimate", 'give a list of names, as in ["beta", "gamma"]')
    blocks = {block.name: block.elements for block in compact_of(model).stratified if not block.fixed}
    spellings = {unspaced(name): name for name in (*model.parameters, *model.states)}
    typed = [spellings.get(plain, plain) for plain in map(unspaced, map(str, given))]
    names = [parameter_name(model, element) for name in typed for element in blocks.get(name, (name,))]
    if twice := [name for k, name in enumerate(names) if name in names[:k]]:
        raise InputError("bad-value", f"'{twice[0]}' is estimated twice", "give it once")
    return names


def fit(
    model: Model,
    source: Any,
    observe: Mapping[str, str],
    estimate: object,
    chosen: Selection,
    *,
    noise: str,
    starts: int | None,
    seed: int,
    intervals: bool,
    posterior: bool,
) -> Fit:
    """Find the best fit, and then its intervals and samples. `pulsevax.fit` documents the arguments.

    A fixed stay is first fitted as a plain lag, which is far quicker. The search is made again with the full model if
    the two disagree at the optimum.
    """
    names = estimated_names(model, estimate)
    observe = series_wanted(source, observe, chosen, compact_of(model))
    random = np.random.default_rng(whole(seed, "the seed", 0, 2**63 - 1))
    if chosen.forecast is not None and not (intervals or posterior):
        raise InputError("bad-option", "a forecast needs the uncertainty of the estimates", "leave out intervals=False")
    if posterior:
        draws.libraries()
    likelihood, data = likelihood_of(model, source, observe, names, noise, chosen)
    space, size, kind = likelihood.space, len(names), likelihood.noises[0].name
    starts = default_starts(likelihood) if starts is None else whole(starts, "the number of starts", 1, MOST_STARTS)
    optima, settled, agreed = search(likelihood, starts, random)
    if likelihood.predictor.equations.lagged:
        full = likelihood_of(model, source, observe, names, noise, chosen, lagged=False)[0]
        ours, truth = (own.means(optima.u[:1], own.fine) for own in (likelihood, full))
        spread = np.sqrt(np.hstack([k.variance(m, e) + 0 * m for k, m, e in full.series(optima.u[:1], truth[:, 0])]))
        if not (np.abs(ours - truth) < SAME_MEAN * spread + 10 * full.fine * np.abs(truth).max()).all():
            likelihood, starts = full, min(starts, FEW_STARTS)
            optima, settled, agreed = search(likelihood, starts, random)
    if not np.isfinite(optima.cost[0]):
        raise _failure(likelihood)
    ends, propagator, chain, samples = None, None, None, np.empty((0, size))
    warnings = [*compact_of(model).warnings, *hidden_switches(lower(choose_layout(compact_of(model)))), *data.warnings]
    if intervals or posterior:
        for left in reversed(range(MOST_RESTARTS)):
            optima = optima.take(optima.cost < optima.cost[0] + likelihood.threshold())
            if (ends := profile(likelihood, optima, restart=left > 0)).better is None:
                break
            found, settled = polish(likelihood, np.vstack([ends.better, optima.u]))
            agreed, optima = 0 if found.cost[0] < optima.cost[0] - SAME_FIT else agreed, found
    best = optima.take([0])
    values = dict(zip(names, space.values(best.u)[0].tolist(), strict=False))
    fitted, estimates = model.with_values(values), {name: Estimate(x, None, None) for name, x in values.items()}
    flat, said = remarks.unidentified(names, best.information[0])
    of_search = _of_search(bool(settled[0]), agreed, starts)
    warnings += said + of_search
    if ends is not None:
        estimates, said = remarks.intervals(likelihood, names, best, ends, flat)
        warnings += said
        u, effective_size = draws.approximate(likelihood, optima, random)
        if posterior:
            extras = [f"dispersion of {column.name}" for column in data.columns][: u.shape[1] - size]
            chain = draws.sample(likelihood, u, [*names, *extras], random)
            u = chain.u
        extremes = _open_ends(estimates, ends)
        warnings += _of_samples(likelihood, optima, chain, effective_size, bool(len(extremes)))
        samples = space.values(u)[:, :size]
        propagator = UncertaintyPropagator(fitted, names, u[:, :size], samples, space.values(extremes)[:, :size])
    R0, critical, said = thresholds(fitted, propagator) if propagator else (None, {}, [])
    matches = _matches(likelihood, data, observe, best.u)
    warnings += [f"in the fitted run {UNSETTLED}"] * likelihood.predictor.unsure
    of_residuals = list(remarks.of_residuals(matches, kind, max(1, likelihood.rows - size) / likelihood.rows))
    warnings += [*of_residuals, *said]
    forecast = None
    if data.later:
        u, mixed = (u, not chain.warnings) if chain else draws.refined(likelihood, u, random)
        forecast, said = forecasts(model, names, likelihood, data, np.vstack([best.u, u]), int(seed))
        warnings += said + _of_forecast(estimates, matches, kind, not mixed, bool(of_search), bool(of_residuals))
    return Fit(
        model=fitted,
        estimates=MappingProxyType(estimates),
        R0=R0,
        critical=MappingProxyType(critical),
        series=MappingProxyType(matches),
        noise=kind,
        log_likelihood=-float(best.cost[0]),
        AIC=2 * (float(best.cost[0]) + size + likelihood.scales),
        gradients=f"differences, because {likelihood.obstacle}" if likelihood.obstacle else "exact",
        starts=starts,
        agreed=agreed,
        seed=int(seed),
        calendar=data.calendar,
        reading=data.reading,
        posterior=chain and chain.inference,
        diagnostics=None if chain is None else _diagnostics(chain),
        warnings=tuple(dict.fromkeys(warnings)),
        _given=model,
        _draws=dict(zip(names, samples.T, strict=True)) if len(samples) else {},
        forecast=None if forecast is None else MappingProxyType(forecast),
    )


def _failure(likelihood: Likelihood) -> ComputationError:
    """The error for a model that fails from every start, with the reason that it fails at its own values."""
    predictor = likelihood.predictor
    message, hint = "what is observed is not a finite number", "look for a division by zero in the observed expression"
    try:
        run(predictor.equations.plain.system, predictor.values, predictor.times, likelihood.fine)
    except ComputationError as error:
        message, hint = error.message, error.hint
    return ComputationError("no-fit", f"the model fails from every start; at its own values, {message}", hint)


def _of_search(settled: bool, agreed: int, starts: int) -> list[str]:
    """Warnings that the search may have missed a better fit."""
    found = [] if settled else ["the search was still creeping along a valley when it ended: a better fit may exist"]
    if agreed < min(2, starts):
        found.append(f"at most one of the {starts} starts led to this fit, so a better one may exist: raise --starts")
    return found


def _open_ends(estimates: Mapping[str, Estimate], ends: ProfileEnds) -> Floats:
    """The points at which profiles ended without finding an end of their interval."""
    return ends.u[[getattr(estimate, side) is None for side in ("lower", "upper") for estimate in estimates.values()]]


def _of_samples(
    likelihood: Likelihood, optima: ScoredPoints, chain: draws.MarkovChain | None, effective_size: float, open_: bool
) -> list[str]:
    """Warnings that the joint samples are rough, or that the intervals span separate optima."""
    found = list(chain.warnings) if chain else []
    if open_:
        return [*found, "where the data leave a value open, its samples reflect the range that was searched"]
    if not chain and effective_size < LEAST_EFFECTIVE_SIZE:
        found.append("the likelihood is far from normal, so the samples and R0's interval are rough: use --posterior")
    shares = np.linspace(0, 1, 6)[1:-1, None]
    for other in optima.u[1:]:
        if (
            likelihood.cost(optima.u[0] + shares * (other - optima.u[0]), likelihood.fine).max()
            > optima.cost[0] + likelihood.threshold()
        ):
            return [*found, "another, separate set of values fits about as well; the intervals span both"]
    return found


def _of_forecast(
    estimates: Mapping[str, Estimate], matches: Mapping[str, Match], noise: str, rough: bool, lone: bool, misfit: bool
) -> list[str]:
    """A warning if the fit cannot bear a forecast: its samples are `rough`, its optimum `lone`, or it is a `misfit`."""
    unfixed = [name for name, estimate in estimates.items() if None in (estimate.lower, estimate.upper)]
    uneven = noise == "normal" and any(map(remarks.scatter_grows, matches.values()))
    return distrust(
        {
            f"the data do not fix {', '.join(unfixed)}, so they depend on the range that was searched": unfixed,
            "the samples of the estimates are rough (try --posterior)": rough and not unfixed,
            "a better fit may exist": lone,
            "the data do not scatter about the model as the noise assumes": misfit,
            "the scatter grows with the values, but normal noise has one sd for all (try --noise negbin)": uneven,
        }
    )


def _matches(likelihood: Likelihood, data: Data, observe: Mapping[str, str], u: Floats) -> dict[str, Match]:
    """Each series beside its fitted values and standardised residuals, at the point `u`."""
    matches = {}
    # Derivatives are asked for only because that program is already compiled.
    means = likelihood.means(u, likelihood.fine, derivatives=not likelihood.obstacle)[:, 0]
    for column, (noise, mean, extra) in zip(data.columns, likelihood.series(u, means), strict=True):
        residuals = ((column.values - mean) / np.sqrt(noise.variance(mean, extra)))[0]
        arrays = (column.times, column.values, mean[0], residuals)
        for array in arrays:
            array.flags.writeable = False
        matches[column.name] = Match(observe[column.name], *arrays, noise.scale(mean, extra))
    return matches


def _diagnostics(chain: draws.MarkovChain) -> dict[str, dict[str, float]]:
    found = {}
    for name, own in chain.diagnostics.items():
        quantiles = np.quantile(chain.inference.posterior[name].values, [0.5, TAIL, 1 - TAIL]).tolist()
        found[name] = own | dict(zip(("median", "lower", "upper"), quantiles, strict=True))
    return found
