"""Convergence diagnostics for many columns at once, without the seconds that importing ArviZ takes.

These are the rank-normalised split-chain estimators that Stan and ArviZ use. Each public estimator takes draws shaped
(chain, draw, ...) and returns an array shaped (...). A column that is not finite, or has under four draws, gets NaN.
Inside, blocks of columns are shaped (column, chain, draw).
"""

from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

from marginalstan.errors import listing
from marginalstan.linalg.chunks import CHUNK_CELLS, chunks

RHAT_LIMIT = 1.01
ESS_PER_CHAIN = 100
"""These two limits are the ones that Stan and ArviZ recommend."""

_FEWEST_DRAWS = 4
"""Each half of a chain needs two draws for a variance."""


def bulk_ess(draws: ArrayLike) -> np.ndarray:
    """The effective sample size for the centre of the distribution. A constant column gets the number of draws."""
    return _by_column(lambda x: _ess(_normal_scores(_split(x))), draws)


def least_possible_ess(run_lengths: np.ndarray) -> float:
    """A lower bound on the bulk ESS of any variable, if the draws come in independent runs of these lengths.

    By the Cauchy-Schwarz inequality, a run of c normal scores adds at most c times their sum of squares to the
    variance of the total. That is greatest if the longest runs hold the most extreme scores.
    """
    lengths = np.sort(run_lengths)
    length_of_draw = np.repeat(lengths, lengths)
    squares = _sorted_squared_scores(len(length_of_draw))
    return float(len(squares) * squares.sum() / (length_of_draw @ squares))


def tail_ess(draws: ArrayLike) -> np.ndarray:
    """The smaller of the effective sample sizes for the 5% and 95% quantiles."""
    return _by_column(_tail_ess, draws)


def rhat(draws: ArrayLike) -> np.ndarray:
    """The larger R-hat of location and of spread. One chain is judged by its halves; a constant column gets NaN."""
    return _by_column(_rank_rhat, draws)


def mcse_mean(draws: ArrayLike) -> np.ndarray:
    """The Monte Carlo standard error of the mean."""
    return _by_column(lambda x: x.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(_split(x))), draws)


def sampling_problems(
    variables: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], max_treedepth: int
) -> list[str]:
    """One message, with its remedy, for each reason to doubt a run. `stats` goes by ArviZ's names."""
    problems = []
    if diverged := np.count_nonzero(stats.get("diverging", 0)):
        problems.append(
            f"{diverged} of {stats['diverging'].size} draws diverged: the sampler could not follow part of the "
            "posterior, so the estimates may be biased. Raise adapt_delta (to 0.95 or 0.99). For the full model, "
            "also try the other value of centered, or sample the marginal model."
        )
    if cut_short := np.count_nonzero(stats.get("tree_depth", np.zeros(0)) >= max_treedepth):
        problems.append(
            f"{cut_short} of {stats['tree_depth'].size} draws reached the maximum tree depth of {max_treedepth}: "
            "the sampler moves slowly, though this alone does not bias it. Try a longer warmup. For the full model, "
            "also try the other value of centered, or sample the marginal model."
        )
    return problems + _mixing_problems(variables)


def _mixing_problems(variables: Mapping[str, np.ndarray]) -> list[str]:
    """The messages for a high R-hat and for a low ESS, which name the worst variables first."""
    rhats = {}
    sizes = {}
    chains = 1
    for name, draws in variables.items():
        chains, length = draws.shape[:2]
        if length < _FEWEST_DRAWS:
            return [f"Chains of {length} draws are too short to check for convergence. Raise draws."]
        varies = np.ptp(draws, axis=(0, 1)) > 0  # the diagonal of a correlation matrix does not, and that is no fault
        rhats[name] = np.fmax.reduce(rhat(draws)[varies], initial=1.0)
        sizes[name] = np.fmin.reduce(np.fmin(bulk_ess(draws), tail_ess(draws))[varies], initial=np.inf)
    problems = []
    if unmixed := sorted((name for name in rhats if rhats[name] > RHAT_LIMIT), key=lambda name: -rhats[name]):
        worst = np.ceil(1000 * rhats[unmixed[0]]) / 1000
        problems.append(
            f"The chains disagree about {listing(unmixed)}: R-hat reaches {worst:.3f}, and should be "
            f"under {RHAT_LIMIT}. Do not rely on the estimates yet. Raise warmup and draws."
        )
    enough = ESS_PER_CHAIN * chains
    if scarce := sorted((name for name in sizes if sizes[name] < enough), key=lambda name: sizes[name]):
        problems.append(
            f"The effective sample size (ESS) of {listing(scarce)} is as low as {int(sizes[scarce[0]])}, and should "
            f"be at least {enough}: means and intervals are imprecise. Raise draws."
        )
    return problems


def _by_column(statistic: Callable[[np.ndarray], np.ndarray], draws: ArrayLike) -> np.ndarray:
    """Apply a statistic to a block of columns at a time, so that memory does not grow with their number."""
    array = np.asarray(draws)
    chains, length, *shape = array.shape
    result = np.full(shape, np.nan)
    if length < _FEWEST_DRAWS or array.size == 0:
        return result
    columns = np.moveaxis(array, (0, 1), (-2, -1)) if shape else array[np.newaxis]
    flat = result.reshape(-1)
    for chunk in chunks(flat.size, chains * length, CHUNK_CELLS):
        index = np.arange(chunk.start, chunk.stop)
        block = np.ascontiguousarray(columns[np.unravel_index(index, columns.shape[:-2])], dtype=float)
        with np.errstate(all="ignore"):
            flat[index] = np.where(np.isfinite(block).all(axis=(1, 2)), statistic(block), np.nan)
    return result


def _split(x: np.ndarray) -> np.ndarray:
    """Make each half of a chain a chain of its own, which exposes a trend."""
    half = x.shape[2] // 2
    return np.concatenate([x[:, :, :half], x[:, :, -half:]], axis=1)


@lru_cache(maxsize=4)
def _score_table(count: int) -> np.ndarray:
    """Blom's normal scores for the ranks 1, 1.5, 2, ..., count."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


@lru_cache(maxsize=4)
def _sorted_squared_scores(count: int) -> np.ndarray:
    return np.sort(_score_table(count)[::2] ** 2)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal score of its rank within its column. Ties share their mean rank."""
    flat = x.reshape(len(x), -1)
    count = flat.shape[1]
    # All the columns are handled as one array of sorted runs, in which a run is a set of tied draws of one column.
    order = (flat.argsort(axis=1) + count * np.arange(len(x))[:, np.newaxis]).ravel()
    ordered = flat.ravel()[order]
    starts_run = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    starts_run[::count] = True
    first = np.flatnonzero(starts_run)
    ties = np.diff(first, append=x.size)
    scores = np.empty(x.size)
    # A run that starts at position p has the mean rank p + (ties + 1) / 2, which is entry 2 p + ties − 1 of the table.
    entries = 2 * (first % count) + ties - 1
    scores[order] = np.repeat(_score_table(count)[entries], ties)
    return scores.reshape(x.shape)


def _rhat(x: np.ndarray) -> np.ndarray:
    # R-hat² = (n − 1) / n + var(chain means) / mean(chain variances)
    n = x.shape[2]
    return np.sqrt((n - 1) / n + x.mean(axis=2).var(axis=1, ddof=1) / x.var(axis=2, ddof=1).mean(axis=1))


def _rank_rhat(x: np.ndarray) -> np.ndarray:
    halves = _split(x)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))


def _tail_ess(x: np.ndarray) -> np.ndarray:
    halves = _split(x)
    low, high = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
    return np.minimum(_ess((halves <= low).astype(float)), _ess((halves <= high).astype(float)))


def _autocorrelation(x: np.ndarray) -> np.ndarray:
    # rho_t = 1 − (W − mean autocovariance_t) / (W (n − 1) / n + var(chain means)), W the mean chain variance
    n = x.shape[2]
    means = x.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(x - means, padded)
    autocovariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :n] / n
    variance = autocovariance[:, :1]
    rho = 1 - (variance * n / (n - 1) - autocovariance) / (variance + means.var(axis=1, ddof=1))
    rho[:, 0] = 1
    return rho


def _ess(x: np.ndarray) -> np.ndarray:
    """Geyer's estimator: sum the autocorrelations in pairs, forced to decrease, until a pair is not positive."""
    columns, chains, n = x.shape
    rho = _autocorrelation(x)[:, : 2 * max(1, (n - 1) // 2)]
    pairs = rho[:, 0::2] + rho[:, 1::2]
    stops = pairs <= 0
    stops[:, -1] = True
    stop = stops.argmax(axis=1)
    kept = np.arange(pairs.shape[1]) < stop[:, np.newaxis]
    # The even lag of the stopping pair counts once, which steadies the estimate for antithetic chains.
    last_pair = pairs[np.arange(columns), stop]
    last_even = rho[np.arange(columns), 2 * stop]
    remainder = np.where(last_pair >= 0, last_even, np.maximum(last_even, 0))
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=kept) - 1 + remainder
    total = chains * n
    least_time = 1 / np.log10(total)  # as in Stan, the ESS is at most total × log10(total)
    varies = np.ptp(x, axis=(1, 2)) > 0
    return np.where(varies, total / np.maximum(time, least_time), total)
