"""The posteriors of many outcomes on one lattice of ratios, and the checks of each one's accuracy.

First a scan weighs every node for every outcome, with flat priors on the fixed coefficients. Their normal priors only
multiply that weight by a factor below 1, so the scan bounds the mass of the nodes that are then left out. Each *pair*
of an outcome and a node that is kept gets its own few values of sigma. Arrays over those are (sigma, pair).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from marginalstan.inference.cautions import SURPRISING
from marginalstan.linalg.arrays import EPS, Array, Index
from marginalstan.outcomes.lattice import Lattice
from marginalstan.outcomes.mixtures import Mixtures
from marginalstan.outcomes.priors import OutcomePriors
from marginalstan.precompute.regression import SIGMA, Key
from marginalstan.spec.matrix import LARGEST

Mask = NDArray[np.bool_]

# Where a constant below was halved and doubled, that was on outcomes of 80 rows with one or two crossed factors, whose
# variance ratios spanned several powers of ten. Every mean and sd was within 0.0002 sds of a finer lattice's.
COARSE_GAP = 0.03
"""In sds: how far a mean or an sd may move when every other ratio is dropped.

That is the error that `fit_each` promises. The trapezoid rule's error falls exponentially, so the full grid's is less.
"""
NEGLIGIBLE = 2e-3
"""The share of the mass or of any variance that may lie on the grid's edges or beyond. It moves an sd by 0.1%.

Halving or doubling it did not change the largest error.
"""
LEAST_STEPS_IN_AN_SD = np.sqrt(np.log(2 / NEGLIGIBLE) / 2) / np.pi
"""The trapezoid rule's relative error is 2 exp(-2 π² s²) for a normal density whose sd is s steps. At this s, about
0.6, that error is NEGLIGIBLE."""
LEAST_DIGITS = 1e-11
"""A double has 16 digits, so a result under this share of the numbers that it came from has fewer than five left."""
MARGIN = 10
"""A single fit judges a prior if the data are within this factor of the tail probability at which it would warn.

Of 100 outcomes under tight priors, single fits warned of 26. Margins of 5, 10 and 20 each caught all those, and sent
63, 67 and 72 outcomes to single fits.
"""
FAINT_PEAK = 1e-4
"""A peak whose density, times its influence on a variance, is under this is not counted as a second mode.

Of 100 outcomes whose slope was confounded with the groups, single fits warned of 16. Half and twice this value each
caught all those, and sent the same number of outcomes to single fits.
"""

# These three steer Newton's method for log sigma. Halving or doubling any of them did not change the largest error.
DIFFERENCE_STEP = 0.01
"""Of the central differences that give the slope and the curvature."""
LEAST_CURVATURE = 1e-3
"""It keeps a step finite where the log density is straight."""
SETTLED = 0.5
"""The method stops after a step whose square, in sds, is less than this."""
MOST_NEWTON_STEPS = round(2 * np.log(LARGEST))
"""Far below the mode the log density is exponential in 2 log sigma, so Newton's step is a half. So many such steps
change sigma by a factor of LARGEST."""


@dataclass(frozen=True, eq=False)
class GridLayout:
    """What the grid needs of the model, beside its lattice."""

    keys: Sequence[Key]
    """The scale on each axis that has one."""
    freedom: int
    """The rows less the fixed columns."""
    known_sigma: float | None
    origin: Array
    transform: Array
    intercept: Array
    """The reported coefficients are origin + transform c - intercept w, where w is what centring took."""


@dataclass(frozen=True, eq=False)
class Effort:
    depth: float
    """Nodes are kept down to this far below an outcome's highest log weight."""
    offsets: Array
    """The values of log sigma at a node, in sds from its mode. They are equally spaced."""


class Scan:
    """Every node for every outcome, as (outcome, node), with flat priors on the fixed coefficients."""

    def __init__(self, layout: GridLayout, lattice: Lattice, priors: OutcomePriors, Y: Array) -> None:
        self.layout = layout
        self.lattice = lattice
        self.priors = priors
        self.least_squares, residuals, outside = lattice.basis.project(Y)
        squares, crossed, self.centring = lattice.products(residuals)
        self.rotated = lattice.R_inverse.mT @ crossed
        """R times the generalised estimate's difference from least squares, as (node, coefficient, outcome)."""
        total = (squares + outside).T
        rounding = LEAST_DIGITS * total + (EPS / LEAST_DIGITS**0.5) ** 2 * np.sum(Y**2, axis=0)[:, None]
        rss = total - np.sum(self.rotated**2, axis=1).T
        self.loses_digits = rss < rounding
        self.rss = np.maximum(rss, rounding)

        outcome, node = np.indices(rss.shape).reshape(2, -1)
        if layout.known_sigma is None:
            log_sigma = np.log(self.rss / layout.freedom).ravel() / 2
        else:
            log_sigma = np.full(rss.size, np.log(layout.known_sigma))
        likelihood = self._log_likelihood(log_sigma, outcome, node).reshape(rss.shape)
        self.likeliest = likelihood.argmax(axis=1)
        """Each outcome's node of highest restricted likelihood."""
        self.likeliest_sigma = np.exp(log_sigma.reshape(rss.shape)[np.arange(len(rss)), self.likeliest])
        self.log_width = np.log(lattice.widths).sum(axis=0)
        if layout.known_sigma is None:
            spread, log_mass = self._climb(log_sigma, outcome, node)
        else:
            spread = np.zeros(rss.size)
            log_mass = self.log_density(log_sigma, outcome, node)
        self.log_sigma = log_sigma.reshape(rss.shape)
        self.spread = spread.reshape(rss.shape)
        self.log_mass = log_mass.reshape(rss.shape) + self.log_width

    def _log_likelihood(self, log_sigma: Array, outcome: Index, node: Index) -> Array:
        misfit = self.rss[outcome, node] / 2 * np.exp(-2 * log_sigma)
        return self.lattice.log_factor[node] - self.layout.freedom * log_sigma - misfit

    def scales(self, sigma: Array, node: Index) -> dict[Key, Array]:
        """Those that are learned."""
        scales = {key: sigma * self.lattice.ratios[k, node] for k, key in enumerate(self.layout.keys)}
        return scales | ({SIGMA: sigma} if self.layout.known_sigma is None else {})

    def log_density(self, log_sigma: Array, outcome: Index, node: Index) -> Array:
        """Of the scales' logarithms. It is concave in log sigma, under every prior that a scale can have."""
        total = self._log_likelihood(log_sigma, outcome, node)
        for key, scale in self.scales(np.exp(log_sigma), node).items():
            total += self.priors.scales[key].log_density(scale, outcome)
        return total

    def _climb(self, log_sigma: Array, outcome: Index, node: Index) -> tuple[Array, Array]:
        """Move log sigma to its mode by Newton's method. Return its sd there, and Laplace's log mass."""
        spread = np.empty(len(node))
        log_mass = np.empty(len(node))
        moving = np.arange(len(node))
        h = DIFFERENCE_STEP
        for _ in range(MOST_NEWTON_STEPS):
            points = log_sigma[moving] + np.array([[-h], [0], [h]])
            below, at, above = self.log_density(points, outcome[moving], node[moving])
            slope = (above - below) / (2 * h)
            curvature = np.maximum((2 * at - above - below) / h**2, LEAST_CURVATURE)
            step = np.clip(slope / curvature, -1, 1)
            log_sigma[moving] += step
            spread[moving] = curvature**-0.5
            log_mass[moving] = at + slope * step / 2 + np.log(2 * np.pi / curvature) / 2
            moving = moving[step**2 * curvature > SETTLED]
            if not len(moving):
                break
        log_mass[moving] = np.nan
        return spread, log_mass

    def rises_at_the_top(self) -> Mask:
        """Whether the weight grows toward an axis's largest ratio. However small it is there, a mode lies beyond."""
        log_mass = self.log_mass.reshape(-1, *self.lattice.shape)
        rises = np.zeros(len(log_mass), dtype=bool)
        for k in range(len(self.layout.keys)):
            profile = log_mass.max(axis=2 - k)
            rises |= profile[:, -1] > profile[:, -2]
        return rises

    def strains_a_prior(self) -> Mask:
        """Whether the likelihood alone puts a scale or a coefficient far out in its prior."""
        node = self.likeliest
        outcomes = np.arange(len(node))
        strained = np.zeros(len(node), dtype=bool)
        for key, scale in self.scales(self.likeliest_sigma, node).items():
            strained |= self.priors.scales[key].cdf(scale) > 1 - MARGIN * SURPRISING
        root = self.lattice.R_inverse[node]
        estimate = self.least_squares.T + np.einsum("mij,mj->mi", root, self.rotated[node, :, outcomes])
        variance = self.likeliest_sigma[:, None] ** 2 * np.sum(root**2, axis=2)
        precision = self.priors.precision
        squared_z = (estimate - self.priors.mean) ** 2 * precision / (1 + precision * variance)
        limit = special.ndtri(MARGIN * SURPRISING / max(precision.shape[1], 1))  # with Bonferroni's correction
        return strained | (squared_z > limit**2).any(axis=1)


class SharedGrid:
    """The pairs that matter, with the fixed coefficients' own priors."""

    def __init__(self, scan: Scan, effort: Effort) -> None:
        self.scan = scan
        lattice = scan.lattice
        log_mass = np.nan_to_num(scan.log_mass, nan=-np.inf)
        self.count = len(log_mass)
        self.peak = log_mass.argmax(axis=1)
        self.highest = log_mass.max(axis=1)

        # A node with a larger ratio than the peak's adds to the variances by the square of their quotient.
        self.leverage = np.ones_like(log_mass)
        for ratio in lattice.ratios[: len(scan.layout.keys)]:
            knee = ratio[self.peak, None]
            self.leverage = np.maximum(self.leverage, (ratio / knee) ** 2)
        self.kept = log_mass + np.log(self.leverage) >= self.highest[:, None] - effort.depth
        self.outcome, self.node = np.nonzero(self.kept)

        self.offsets = effort.offsets[:, None] if scan.layout.known_sigma is None else np.zeros((1, 1))
        spread = scan.spread[self.kept]
        self.log_sigma = scan.log_sigma[self.kept] + self.offsets * spread
        self.sigma = np.exp(self.log_sigma)
        log_weight = scan.log_density(self.log_sigma, self.outcome, self.node)
        log_weight += scan.log_width[self.node] - self.highest[self.outcome]
        if len(self.offsets) > 1:
            log_weight += np.log(spread * (effort.offsets[1] - effort.offsets[0]))
        log_shrinkage, conflict = self._condition_coefficients()
        bound = np.exp(log_weight + log_shrinkage)
        weight = bound * np.exp(-conflict / 2)
        self.evidence = self._total(weight.sum(axis=0))
        self.weight = weight / self.evidence[self.outcome]
        self.last_bound = bound[-1] / self.evidence[self.outcome]
        """The weight of the largest sigma if the priors' means agreed with the data. It bounds those beyond."""
        self.mass = self.weight.sum(axis=0)
        self.within = np.nan_to_num(self.weight / self.mass, nan=1 / len(self.offsets))

        self.scales = scan.scales(self.sigma, self.node)
        first = [self._given_pair(one.mean) for one in self.coefficients]
        first += [self._given_pair(scale) for scale in self.scales.values()]
        second = [(one.mean - mean) ** 2 + one.sd**2 for one, mean in zip(self.coefficients, first, strict=False)]
        of_scales = first[len(self.coefficients) :]
        second += [(scale - mean) ** 2 for scale, mean in zip(self.scales.values(), of_scales, strict=True)]
        self.pair_mean = np.array(first)
        self.pair_variance = np.array([self._given_pair(values) for values in second])
        """Both are (quantity, pair). The quantities are the coefficients, and then the scales."""
        self.mean, self.sd = self._moments(self.mass)

    def _total(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.outcome, values, minlength=self.count), dtype=float)

    def _given_pair(self, values: Array) -> Array:
        return np.einsum("sp,sp->p", self.within, values)

    def _moments(self, mass: Array) -> tuple[Array, Array]:
        """The means and sds as (quantity, outcome), if the pairs have this mass."""
        total = self._total(mass)
        mean = np.array([self._total(mass * row) for row in self.pair_mean]) / total
        squares = (self.pair_mean - mean[:, self.outcome]) ** 2 + self.pair_variance
        return mean, np.sqrt(np.array([self._total(mass * row) for row in squares]) / total)

    def _prior_axes(self) -> tuple[Array, Array]:
        """For each pair, the eigenvalues and vectors of R⁻ᵀ P R⁻¹, where P is the coefficients' prior precision."""
        precision = self.scan.priors.precision
        largest = precision.max(axis=1, initial=np.finfo(float).tiny)
        pattern = precision / largest[:, None]
        if np.allclose(pattern, pattern[0], rtol=LEAST_DIGITS, atol=0):  # as when all are defaults, or all are stated
            nodes, place = np.unique(self.node, return_inverse=True)
            root = self.scan.lattice.R_inverse[nodes] * np.sqrt(pattern[0])[:, None]
        else:
            place = np.arange(len(self.node))
            root = self.scan.lattice.R_inverse[self.node] * np.sqrt(pattern[self.outcome])[:, :, None]
        values, vectors = np.linalg.eigh(root.mT @ root)
        values = np.maximum(values, 0)
        values[:, : np.count_nonzero(precision[0] == 0)] = 0  # those of flat priors, which rounding may have raised
        return values[place] * largest[self.outcome, None], vectors[place]

    def _condition_coefficients(self) -> tuple[Array, Array]:
        """Find the reported coefficients' normal distributions. Return the two parts of their priors' factor.

        Write c = estimate + R⁻¹ E u, for the eigenvectors E. The likelihood makes each u normal(0, sigma²), and the
        prior has the precision μ, the eigenvalue, about a mean a. So the factor is
        Π (1 + sigma² μ)^-½ exp(-½ μ a² / (1 + sigma² μ)).
        """
        scan = self.scan
        outcome = self.outcome
        node = self.node
        layout = scan.layout
        lattice = scan.lattice
        mu, E = self._prior_axes()
        R_inverse = lattice.R_inverse[node]
        change = np.einsum("pij,pj->pi", R_inverse, scan.rotated[node, :, outcome])
        estimate = scan.least_squares.T[outcome] + change
        a = np.einsum("pji,pj->pi", E, np.einsum("pij,pj->pi", lattice.R[node], scan.priors.mean[outcome] - estimate))

        # Given c, the centring's w has the mean kᵀ V⁻¹ (y - X c).
        slope = lattice.centre_slope[node]
        w = scan.centring[node, outcome] - np.sum(slope * change, axis=1)
        reported = layout.origin + estimate @ layout.transform.T - w[:, None] * layout.intercept
        loadings = (layout.transform + layout.intercept[:, None] * slope[:, None, :]) @ (R_inverse @ E)

        variance = self.sigma**2
        prior_over_data = np.ascontiguousarray(mu.T)[:, None, :] * variance  # (u, sigma, pair)
        data_share = 1 / (1 + prior_over_data)
        u_mean = np.ascontiguousarray(a.T)[:, None, :] * prior_over_data * data_share
        self.is_stiff = mu.max(axis=1, initial=0) * variance[0] > 1 / LEAST_DIGITS
        self._conditionals = []
        for j, loading in enumerate(np.ascontiguousarray(loadings.transpose(1, 2, 0))):
            mean = reported[:, j] + np.einsum("up,usp->sp", loading, u_mean)
            own = np.einsum("up,usp->sp", loading**2, data_share)
            own += layout.intercept[j] ** 2 * lattice.centre_variance[node]
            self._conditionals.append((mean, np.sqrt(own * variance)))
        conflict = np.einsum("up,usp->sp", np.ascontiguousarray((mu * a**2).T), data_share)
        return np.log(data_share).sum(axis=0) / 2, conflict

    @property
    def coefficients(self) -> list[Mixtures]:
        return [Mixtures(self.outcome, self.weight, mean, sd) for mean, sd in self._conditionals]

    def _influence(self) -> Array:
        """For each pair, the factor by which its share of some variance exceeds its share of the mass, or 1."""
        squares = (self.pair_mean - self.mean[:, self.outcome]) ** 2 + self.pair_variance
        return np.max(squares / self.sd[:, self.outcome] ** 2, axis=0, initial=1)

    def is_accurate(self) -> Mask:
        """Whether little lies at the edges or was left out, and whether coarser grids agree. NaN fails each check."""
        scan = self.scan
        places = scan.lattice.places[:, self.node]
        axes = range(len(scan.layout.keys))
        is_doubtful = scan.loses_digits[self.kept] | self.is_stiff
        for k in axes:
            # The last nodes stand for the whole tail beyond them, which may fall as slowly as 1 / r.
            is_doubtful |= (places[k] == 0) | (places[k] >= scan.lattice.shape[k] - 1 / scan.lattice.axes[k].width[-1])
        doubtful = self.mass * is_doubtful
        for key, scale in self.scales.items():
            if scan.priors.scales[key].prior.bounds[1] < np.inf:
                doubtful += self.mass * scan.priors.scales[key].is_outside(scale).any(axis=0)
        is_fine = ~scan.rises_at_the_top()
        if len(self.offsets) > 1:
            # The largest sigma adds to a coefficient's variance by its square, and to its own by its squared z score.
            stretch = np.maximum((self.sigma[-1] / self._given_pair(self.sigma)) ** 2, self.offsets[-1] ** 2)
            doubtful += self.weight[0] + self.last_bound * stretch
            steps = np.arange(len(self.offsets))[:, None]
            mean_step = self._given_pair(np.broadcast_to(steps, self.within.shape))
            variance = self._given_pair((steps - mean_step) ** 2)
            doubtful += self.mass * (variance < LEAST_STEPS_IN_AN_SD**2)
        left_out = np.where(self.kept, 0, np.exp(scan.log_mass - self.highest[:, None]) * self.leverage).sum(axis=1)
        is_fine &= self._total(doubtful * self._influence()) + left_out / self.evidence < NEGLIGIBLE

        # Drop every other node along each axis, and then along the diagonals, where a ridge may run.
        parities = list(places[axes])
        if len(axes) == 2:
            parities.append(places.sum(axis=0))
        for parity in parities:
            mean, sd = self._moments(self.mass * (parity % 2))
            gap = np.maximum(np.abs(mean - self.mean), np.abs(sd - self.sd))
            is_fine &= (gap < COARSE_GAP * self.sd).all(axis=0)
        return is_fine

    def may_have_two_modes(self) -> Mask:
        """Whether the density of the log ratios has a second peak that bears on the mass or on a variance."""
        lattice = self.scan.lattice
        density = np.zeros(self.kept.shape)
        density[self.kept] = self.mass * np.exp(-self.scan.log_width[self.node])
        neighbourhood = (1, 3, 3)  # within one outcome, a node and those next to it
        highest_near = ndimage.maximum_filter(density.reshape(-1, *lattice.shape), neighbourhood).reshape(density.shape)
        is_peak = (density == highest_near)[self.kept]
        matters = density[self.kept] * self._influence() > FAINT_PEAK
        return self._total(is_peak & matters) > 1

    def strains_a_prior(self) -> Mask:
        """Whether a scale's posterior lies far out in its prior, or the likelihood puts anything there."""
        strained = self.scan.strains_a_prior()
        first = len(self._conditionals)
        for key, mean, sd in zip(self.scales, self.mean[first:], self.sd[first:], strict=True):
            priors = self.scan.priors.scales[key]
            if priors.prior.zero_power > 1:
                strained |= priors.cdf(mean + sd) < 2 * SURPRISING
            if priors.prior.bounds[1] < np.inf:
                strained |= mean + 2 * sd > priors.prior.bounds[1]
        return strained

    def _log_scales(self) -> list[Mixtures]:
        """Each scale's logarithm. The nodes are blurred by half a step, and that variance is then taken out again."""
        lattice = self.scan.lattice
        centre = self._given_pair(self.log_sigma)
        away = self.log_sigma - centre
        variance = self._given_pair(away * away)
        third = self._given_pair(away * away * away)
        mixtures = []
        for k, key in enumerate(self.scales):
            mean = centre if key == SIGMA else centre + np.log(lattice.ratios[k, self.node])
            blur = 0 * centre if key == SIGMA else (lattice.widths[k, self.node] / 2) ** 2
            sd = np.sqrt(variance + blur + EPS**2)[None]
            mixtures.append(Mixtures(self.outcome, self.mass[None], mean[None], sd, (-blur / sd**2, third / sd**3)))
        return mixtures

    def summary(self, shares: Sequence[float]) -> Array:
        """The mean, the sd, the quantiles and the probability of being positive, as (outcome, quantity, statistic)."""
        rows = []
        for j, exact in enumerate(self.coefficients):
            # One normal for each pair gives a start from which a step or two suffice.
            rough = Mixtures(self.outcome, self.mass[None], self.pair_mean[j, None], self.pair_variance[j, None] ** 0.5)
            quantiles = []
            for share in shares:
                start = rough.quantile(share, self.mean[j] + special.ndtri(share) * self.sd[j], self.sd[j])
                quantiles.append(exact.quantile(share, start, self.sd[j]))
            rows.append([self.mean[j], self.sd[j], *quantiles, exact.above_zero()])
        for j, logarithm in enumerate(self._log_scales(), len(rows)):
            mean, sd = logarithm.moments()
            quantiles = [np.exp(logarithm.quantile(share, mean + special.ndtri(share) * sd, sd)) for share in shares]
            rows.append([self.mean[j], self.sd[j], *quantiles, np.ones(self.count)])
        return np.transpose(rows, (2, 0, 1))
