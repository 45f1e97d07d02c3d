"""A Gaussian process as a sum of sine waves in a box around the sites.

The waves do not depend on the length. Each one's prior variance is the Matérn spectral density at its frequency.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import special

from marginalstan.errors import AccuracyWarning, InputError, warn
from marginalstan.linalg.arrays import Array
from marginalstan.resources import require_memory
from marginalstan.spec import matern
from marginalstan.spec.alignment import index_of
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.parameters import State, Values
from marginalstan.spec.priors import Scale, is_number
from marginalstan.spec.sites import column_names, distinct_points, new_coordinates
from marginalstan.spec.stan_function import StanFunction
from marginalstan.spec.terms import MatrixLike, NewInput, Pooled

MARGIN = 1.5
"""The released default of c. A wider box suits longer lengths, and needs more waves for the short ones."""
MOST_WAVES = 5000
"""The cost is cubic in the waves, as that of an exact process is in its sites, and the limit is the same."""

# The next three were set by comparing 198 approximate posteriors with the exact ones, on 200 simulated sites in one or
# two columns. The error was the largest shift of the log length, sd or sigma, in exact posterior sds. Of the 72 fits
# within all three limits, the worst was off by 1.6. Of the other 126, 98 were off by over 1.
MOST_OMITTED = 0.05
"""The share of the process's variance that may lie at frequencies above those of the waves. With half or twice this,
the worst fit that had no warning was off by 1.3 or 2.1."""
MOST_AS_NOISE = 0.5
"""That omitted variance passes for noise, and may be this share of sigma². With half or twice this, the worst was off
by 1.5 or 14."""
MOST_LOST = 0.5
"""The share of the variance that the outermost site may lose because the waves are 0 at the box's wall. With half
this the worst was still off by 1.6, and with no limit by 3.4."""


def _waves(sites: Array, lower: Array, upper: Array, k: int) -> Array:
    """Every product of one sine wave for each column. They are orthonormal over the box."""
    basis = np.ones((len(sites), 1))
    for x, start, width in zip(sites.T, lower, upper - lower, strict=True):
        sines = np.sqrt(2 / width) * np.sin(np.outer((x - start) / width, np.pi * np.arange(1, k + 1)))
        basis = (basis[:, :, None] * sines[:, None, :]).reshape(len(sites), -1)
    return basis


class ApproximateProcess(Pooled):
    """A `GaussianProcess` for many sites, approximated by basis functions. It is `gp(x, y, k=20)` in a formula.

    Parameters
    ----------
    name : str
        The basis functions' coefficients are the variable `name`. The process has `sd_<name>` and `length_<name>`.
    sites : array_like or DataFrame
        Each row's coordinates, in one to three columns of the same unit.
    k : int, default 20
        The number of basis functions for each column. Two columns have k² in all.
    nu : {0.5, 1.5, 2.5}, default 1.5
        The smoothness of the Matérn correlation.
    c : float, default 1.5
        The basis covers a box that is c times as wide as the widest column, with the same margin on every side.
    scale, length : prior or float, optional
        Their priors, or the numbers at which they are fixed.

    Examples
    --------
    However many the sites, there is one coefficient for each pair of waves.

    >>> import numpy as np, marginalstan as ms
    >>> rng = np.random.default_rng(0)
    >>> sites = rng.uniform(0, 10, (3000, 2))
    >>> height = np.sin(sites / 2).sum(axis=1) + rng.normal(size=3000)
    >>> terrain = ms.ApproximateProcess("terrain", sites, k=8, length=4)
    >>> ms.Model(height, [terrain]).fit(draws=400).mean("terrain").shape
    (64,)
    """

    is_basis = True
    has_triangular_stan_root = True
    prior_arguments = ("scale",)
    k: int
    nu: float
    extent: Array
    """The least and the greatest coordinates of the fitted sites, as two rows."""
    margin: float
    """The distance from there to the box's walls."""
    visible_lengths: Array
    coordinate_names: Any

    def __init__(
        self,
        name: str,
        sites: MatrixLike,
        k: int = 20,
        nu: float = 1.5,
        c: float = MARGIN,
        scale: Scale | None = None,
        length: Scale | None = None,
    ) -> None:
        owner = f"ApproximateProcess({name!r})"
        coordinates = matern.checked_sites(sites, name, owner)
        nu = matern.checked_nu(nu, owner)
        if not is_number(k) or not float(k).is_integer() or k < 2:
            raise InputError(f"In {owner}, k must be a whole number of at least 2, such as 20, not {k!r}.")
        if not is_number(c) or not 1 < c < math.inf:
            raise InputError(f"In {owner}, c must be a number above 1, such as 1.5, not {c!r}.")
        k = int(k)
        n, dimensions = coordinates.shape
        count = k**dimensions
        if count > MOST_WAVES:
            raise InputError(
                f"{owner} would have {count:,} basis functions, as k counts those of each column. It can have "
                f"{MOST_WAVES:,}, so k can be {int(MOST_WAVES ** (1 / dimensions))} at most."
            )
        require_memory(n * count, f"{count:,} basis functions on {n:,} rows", "Lower k.")
        extent = np.array([coordinates.values.min(axis=0), coordinates.values.max(axis=0)])
        margin = (c - 1) * np.ptp(extent, axis=0).max() / 2
        labels = [":".join(map(str, orders)) for orders in product(range(1, k + 1), repeat=dimensions)]
        basis = _waves(coordinates.values, extent[0] - margin, extent[1] + margin, k)
        super().__init__(name, Matrix(basis, labels), scale)
        self._set(_index=index_of(sites))
        state = {
            "settings": np.array([k, nu, margin]),
            "extent": extent,
            "visible_lengths": matern.visible_lengths(distinct_points(coordinates.values)[0]),
            "coordinate_names": column_names(coordinates),
        }
        self._locate(state, length)

    def _locate(self, state: State, length: Scale | None = None) -> None:
        k, nu, margin = map(float, state["settings"])
        self._set(k=int(k), nu=nu, margin=margin)
        self._set(**{name: state[name] for name in ("extent", "visible_lengths", "coordinate_names")})
        self._declare(matern.length_parameter(self.visible_lengths), length)

    def state(self) -> State:
        return {
            "settings": np.array([self.k, self.nu, self.margin]),
            "extent": self.extent,
            "visible_lengths": self.visible_lengths,
            "coordinate_names": self.coordinate_names,
        }

    @classmethod
    def from_state(cls, name: str, X: Matrix, state: State) -> Self:
        term = super().from_state(name, X, state)
        cls._locate(term, state)
        return term

    @property
    def note(self) -> str:
        return f"{self.X.shape[1]:,} basis functions, Matérn with nu = {self.nu}"

    @property
    def _widths(self) -> Array:
        """Of the box."""
        return np.ptp(self.extent, axis=0) + 2 * self.margin

    @cached_property
    def _spectrum(self) -> dict[str, Any]:
        """All that the waves' sds depend on but the length, as Stan takes it."""
        dimensions = len(self._widths)
        orders = np.array(list(product(range(1, self.k + 1), repeat=dimensions)))
        return {
            "squared_frequencies": np.sum((np.pi * orders / self._widths) ** 2, axis=1),
            "nu": self.nu,
            "dimensions": float(dimensions),
            "log_constant": matern.log_spectral_constant(self.nu, dimensions),
        }

    def root(self, values: Values) -> Array:
        squared_frequencies, nu, dimensions, log_constant = self._spectrum.values()
        length = values["length"]
        decay = (nu + dimensions / 2) * np.log1p(length**2 * squared_frequencies / (2 * nu))
        return np.exp((log_constant + dimensions * np.log(length) - decay) / 2)

    def stan_root(self) -> StanFunction:
        text = """
        // The sd of each sine wave's coefficient: the root of the Matern spectral density at its frequency
        matrix spectral_root_(real length, vector squared_frequencies, real nu, real dimensions, real log_constant) {
          vector[rows(squared_frequencies)] decay
            = (nu + dimensions / 2) * log1p(square(length) * squared_frequencies / (2 * nu));
          return diag_matrix(exp((log_constant + dimensions * log(length) - decay) / 2));
        }
        """
        return StanFunction("spectral_root_", text, self._spectrum)

    def new_input(self, given: Any) -> NewInput:
        sites = new_coordinates(given, f"The new sites of {self!r}", self.coordinate_names)
        beyond = np.maximum(self.extent[0] - sites, sites - self.extent[1]).max(axis=1)
        if beyond.max(initial=0) > self.margin / 2:
            where = ", ".join(f"{x:g}" for x in sites[beyond.argmax()])
            problem = (
                f"The new site ({where}) lies {beyond.max():.3g} outside the fitted ones, and the basis of {self!r} "
                f"falls to 0 at {self.margin:.3g} outside them."
            )
            remedy = "Fit again with a larger c, and with k larger in proportion, or without k."
            if beyond.max() >= self.margin:
                raise InputError(f"{problem} {remedy}")
            warn(f"{problem} Predictions so near its end are too certain. {remedy}", AccuracyWarning)
        return NewInput(_waves(sites, self.extent[0] - self.margin, self.extent[1] + self.margin, self.k))

    def cautions(self, value: Mapping[str, float]) -> Iterator[str]:
        length = value["length"]
        omitted = MOST_OMITTED
        if "sigma" in value:
            omitted = min(omitted, MOST_AS_NOISE * (value["sigma"] / value["sd"]) ** 2)
        # Along one column, the spectrum is a t distribution with 2ν degrees of freedom and the scale 1 / length.
        needed_frequency = -special.stdtrit(2 * self.nu, omitted / 2 / len(self._widths)) / length
        needed_k = math.ceil(needed_frequency * self._widths.max() / np.pi)
        if needed_k > self.k:
            yield (
                f"The basis of {self.name!r} is too coarse for its fitted length, {length:.3g}, so the fit is too "
                f"smooth, and the length and sigma are unreliable. Raise k from {self.k} to at least {needed_k}, or "
                "leave k out."
            )
        # The wall acts as a mirror: a site loses its correlation with its own image.
        if matern.correlation(np.array(2 * self.margin), length, self.nu) > MOST_LOST:
            needed_c = 1 + 2 * length / np.ptp(self.extent, axis=0).max()
            yield (
                f"The basis of {self.name!r} ends too near the sites for its fitted length, {length:.3g}, so the "
                f"length and the sd are unreliable. Set c={needed_c:.1f} and raise k in proportion, or leave k out."
            )
