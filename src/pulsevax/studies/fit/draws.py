"""Joint samples of the estimated values: quickly from the likelihood, or from a Markov chain."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pulsevax.numerics.arrays import Floats
from pulsevax.studies.extras import optional
from pulsevax.studies.fit.likelihood import Likelihood, ScoredPoints
from pulsevax.studies.fit.profile import covariance

SAMPLES, FEW_SAMPLES = 2000, 400  # by default, and where a run is costly; the fewer still put ten in each tail
TAILS = 5  # the degrees of freedom of the proposal, whose tails should be heavier than the likelihood's
WIDEST = 2.0  # standard deviation of the proposal, in a direction that the data leave open
DENSITY_ERROR = 0.03  # that the solver may make in the log density: far below the noise of sampling
MOST_MOVES, MOST_WORK = 20, 1e8  # for the Metropolis moves; that much work takes a few seconds
FEWEST_LEAPS, MOST_LEAPS, TURNOVER = 4, 30, 2.5  # rounds of `refined`, which ends once each sample has leapt so often
WIDER = 1.15  # than the samples, for the proposal of a leap
SAMPLES_PER_TERM = 10  # of the regression that describes a bend; with fewer it would follow chance
LEAST_WALKERS, STEPS, MOST_LAPS = 32, 1000, 6  # walkers enough to fill the lanes; mixing is tested after each lap
MIXED_R_HAT, MIXED_SIZE = 1.01, 400  # the greatest R-hat and the least effective size, as in Vehtari et al. (2021)


def _log_density(likelihood: Likelihood, typical: Floats) -> Callable[[Floats], Floats]:
    """The log of the posterior density, at the loosest tolerance that is accurate at the `typical` points."""
    rtol = likelihood.loosest_tolerance(typical, DENSITY_ERROR)

    def at(u: Floats) -> Floats:
        density = likelihood.space.log_prior(u)
        if (inside := np.isfinite(density)).any():
            density[inside] -= likelihood.cost(u[inside], rtol)
        return density

    return at


def approximate(likelihood: Likelihood, optima: ScoredPoints, random: np.random.Generator) -> tuple[Floats, float]:
    """Samples, and how many independent ones the first stage was worth.

    Student's t around each optimum is resampled by importance. Metropolis moves along the differences between samples
    then part the copies, and follow a valley that bends.
    """
    likelihood.cost(optima.u[:1], likelihood.rough)  # shows how slow a run is
    size, count = optima.u.shape[1], FEW_SAMPLES if likelihood.predictor.costly else SAMPLES
    spreads = (covariance(information, WIDEST) + 1e-18 * np.eye(size) for information in optima.information)
    factors = [np.asarray(np.linalg.cholesky(spread), dtype=np.float64) for spread in spreads]
    z = random.standard_normal((count, size)) / np.sqrt(random.chisquare(TAILS, (count, 1)) / TAILS)
    groups = np.array_split(z, len(factors))
    u = np.vstack([centre + own @ L.T for centre, L, own in zip(optima.u, factors, groups, strict=True)])
    u[0] = optima.u[0]  # so that one at least can be run
    proposal = np.logaddexp.reduce([_log_t(u - centre, L) for centre, L in zip(optima.u, factors, strict=True)])
    log_density = _log_density(likelihood, u[:8].clip(likelihood.space.lo, likelihood.space.hi))
    density = log_density(u)
    weights = np.exp(density - proposal - (density - proposal).max())
    effective_size = float(weights.sum() ** 2 / (weights**2).sum())
    chosen = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(count) + 0.5) / count)
    chosen = random.permutation(chosen)
    moves = round(np.clip(4 * np.log(count / 3 / effective_size), 1, MOST_MOVES))
    return _moved(likelihood, log_density, u[chosen], density[chosen], factors[0], moves, random), effective_size


def refined(likelihood: Likelihood, u: Floats, random: np.random.Generator) -> tuple[Floats, bool]:
    """The samples of `approximate`, moved on until they reach into the tails; and whether they had time to.

    Where the valley of the likelihood bends, a straight proposal misses its far ends, and its weights give no sign of
    that. Yet those ends decide a forecast's interval. Each round is a Metropolis leap to a fresh point from a proposal
    that bends as the samples do, and then a short move.
    """
    u, log_density = u.copy(), _log_density(likelihood, u[:8])
    density, leaps, budget = log_density(u), 0.0, likelihood.predictor.work + FEWEST_LEAPS * MOST_WORK
    for done in range(1, MOST_LEAPS + 1):
        trial, log_ratio = _bent_proposal(u, random)
        found = log_density(trial)
        with np.errstate(invalid="ignore"):
            moved = np.log(random.random(len(u))) < found - density - log_ratio
        u[moved], density[moved] = trial[moved], found[moved]
        leaps += moved.mean()
        _moved(likelihood, log_density, u, density, np.zeros((u.shape[1],) * 2), 1, random)
        if (done >= FEWEST_LEAPS and leaps >= TURNOVER) or likelihood.predictor.work > budget:
            break
    return u, leaps >= 1


def _bent_proposal(u: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """A fresh point for each sample, and the log of the ratio of the proposal's density there to that at the sample.

    Along the principal axes of the samples, longest first, each coordinate is a quadratic in the first few of those
    before it, plus a residual. The residuals are drawn from Student's t.
    """
    count, size = u.shape
    centre, scale = u.mean(axis=0), u.std(axis=0) + 1e-12
    axes = np.linalg.svd((u - centre) / scale, full_matrices=False)[2]
    old, bending = (u - centre) / scale @ axes.T, int(np.sqrt(count / SAMPLES_PER_TERM)) - 1

    def terms(x: Floats, k: int) -> Floats:
        first = np.column_stack([np.ones(count), x[:, : min(k, bending)]])
        i, j = np.triu_indices(first.shape[1])
        return np.asarray(first[:, i] * first[:, j])

    z = random.standard_normal(u.shape) / np.sqrt(random.chisquare(TAILS + size, (count, 1)) / (TAILS + size))
    new, residuals = np.empty(u.shape), np.empty(u.shape)
    for k in range(size):
        weights = np.linalg.lstsq(known := terms(old, k), old[:, k], rcond=None)[0]
        left = old[:, k] - known @ weights
        sd = left.std() * WIDER ** (1 / np.sqrt(size)) + 1e-12
        new[:, k], residuals[:, k] = (terms(new, k) @ weights + sd * z[:, k]).clip(-1e6, 1e6), left / sd
    there, here = (np.log1p((x**2).sum(axis=1) / (TAILS + size)) for x in (z, residuals))
    return centre + new @ axes * scale, -(TAILS + 2 * size) / 2 * (there - here)


def _moved(
    likelihood: Likelihood,
    log_density: Callable[[Floats], Floats],
    u: Floats,
    density: Floats,
    factor: Floats,
    moves: int,
    random: np.random.Generator,
) -> Floats:
    """The samples after so many Metropolis moves, or as many as the budget allows. They are changed in place."""
    (count, size), budget = u.shape, likelihood.predictor.work + MOST_WORK
    for _ in range(moves):
        reach = 1.7 / np.sqrt(size) * 10 ** random.uniform(-1, 0, (count, 1))
        jitter = 0.1 * random.standard_normal(u.shape) @ factor.T
        trial = u + reach * (random.permutation(u) - random.permutation(u) + jitter)
        found = log_density(trial)
        moved = np.log(random.random(count)) < found - density
        u[moved], density[moved] = trial[moved], found[moved]
        if likelihood.predictor.work > budget:
            break
    return u


def _log_t(offsets: Floats, factor: Any) -> Floats:
    """The log density, up to a constant, of a multivariate t whose scale matrix has this Cholesky factor."""
    squares = (np.linalg.solve(factor, offsets.T) ** 2).sum(axis=0)
    return np.asarray(-(TAILS + len(factor)) / 2 * np.log1p(squares / TAILS) - np.log(factor.diagonal()).sum())


class MarkovChain(NamedTuple):
    """The outcome of `sample`: joint samples, the whole chain, and how well it mixed in each coordinate."""

    u: Floats  # thinned, and in random order
    inference: Any  # ArviZ's InferenceData
    diagnostics: dict[str, dict[str, float]]
    warnings: list[str]


def libraries() -> tuple[Any, Any]:
    """Import emcee and ArviZ, or raise an error that says how to install them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version
        return optional("emcee", "posterior", "a posterior"), optional("arviz", "posterior", "a posterior")


def sample(likelihood: Likelihood, starts: Floats, names: Sequence[str], random: np.random.Generator) -> MarkovChain:
    """Run emcee (Foreman-Mackey et al. 2013) in laps until its walkers agree, and warn if they never do.

    `names` has one for each coordinate. The first fifth of the chain is dropped. Walkers are not independent chains, so
    R-hat is only a guide.
    """
    emcee, arviz = libraries()
    size, space = starts.shape[1], likelihood.space
    walkers = max(LEAST_WALKERS, 4 * size)
    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.DEMove(gamma0=1.0), 0.1), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(walkers, size, _log_density(likelihood, starts[:8]), moves=moves, vectorize=True)
    seeded = np.random.RandomState(random.integers(2**32)).get_state()
    state = emcee.State(starts[:walkers].copy(), random_state=seeded)
    for _ in range(MOST_LAPS):
        state = sampler.run_mcmc(state, STEPS, skip_initial_state_check=True)
        warm_up = sampler.iteration // 5
        chain = sampler.get_chain(discard=warm_up).swapaxes(0, 1)
        values = dict(zip(names, np.moveaxis(space.values(chain), 2, 0), strict=True))
        with np.errstate(all="ignore"):
            diagnostics = {n: {"r_hat": float(arviz.rhat(x)), "ess": float(arviz.ess(x))} for n, x in values.items()}
        stuck = [n for n, d in diagnostics.items() if not (d["r_hat"] <= MIXED_R_HAT and d["ess"] >= MIXED_SIZE)]
        if not stuck:
            break
    groups = {"posterior": values, "sample_stats": {"lp": sampler.get_log_prob(discard=warm_up).T}}
    inference = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    remarks = [
        f"the chain has not mixed in {name} (R-hat {diagnostics[name]['r_hat']:.3f}, effective size "
        f"{diagnostics[name]['ess']:.0f}), so do not rely on its samples: estimate fewer values, or narrow their bounds"
        for name in stuck
    ]
    return MarkovChain(random.choice(chain.reshape(-1, size), SAMPLES, replace=False), inference, diagnostics, remarks)
