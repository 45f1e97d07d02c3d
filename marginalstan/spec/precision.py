"""The residual structures of a model, combined into one precision matrix."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from marginalstan.linalg.arrays import Array, Index
from marginalstan.linalg.products import Pairs
from marginalstan.spec.parameters import Declared, Parameter, Stated, Values, fixed_values
from marginalstan.spec.priors import LARGEST_LOG
from marginalstan.spec.residuals import Correlation, Residual, distinct_pairs, distinct_rows
from marginalstan.spec.sigma import Sigma


@dataclass(frozen=True, eq=False)
class NoisePrecision:
    """The noise's precision Q = D⁻¹ C⁻¹ D⁻¹, for the sds D of a `Sigma` and a correlation matrix C.

    Entries of Q that are the same function of the parameters are of one *kind*, and each kind is computed once.
    """

    sigma: Sigma | None
    correlation: Correlation | None

    @cached_property
    def _kinds(self) -> tuple[Pairs, Index | None, Index, Array]:
        """The kinds of entry when there is a Sigma, whose predictors are X.

        Entry (i, j) of Q is that of C⁻¹ times exp(-(X[i] + X[j]) · b_sigma). The four results are Q's pairs, each
        kind's kind in C⁻¹ (None if they are the same), each kind's row of `sums`, and `sums`: the distinct X[i] + X[j].
        """
        assert self.sigma is not None
        stratum, X = self.sigma.strata
        if self.correlation is None:
            rows = np.arange(len(stratum))
            return Pairs(rows, rows, stratum, np.ones(len(rows))), None, np.arange(len(X)), 2 * X

        pairs = self.correlation.pairs
        strata_of_entry, one, other = distinct_pairs(stratum[pairs.first], stratum[pairs.second])
        sum_of_strata, sums = distinct_rows(X[one] + X[other])
        kind, correlation_kind, sum_of_kind = distinct_pairs(pairs.kind, sum_of_strata[strata_of_entry])
        if len(correlation_kind) == pairs.kinds:
            return pairs, None, sum_of_kind, sums
        return replace(pairs, kind=kind), correlation_kind, sum_of_kind, sums

    @property
    def pairs(self) -> Pairs:
        return self.correlation.pairs if self.sigma is None and self.correlation else self._kinds[0]

    def weights(self, values: Values, nodes: int) -> tuple[Array, Array]:
        """Q's entries as (kind, node), and log det Q⁻¹ by node."""
        w = None
        log_det = np.zeros(nodes)
        with np.errstate(all="ignore"):
            if self.correlation is not None:
                own = [values[name] for name in self.correlation.value_names]
                w, log_det = self.correlation.weights(np.hstack([np.empty((nodes, 0)), *own]))
            if self.sigma is not None:
                _, correlation_kind, sum_of_kind, sums = self._kinds
                b = values["b_sigma"]
                exponent = sums @ b.T
                scale = np.where(np.abs(exponent) < LARGEST_LOG, np.exp(-exponent), np.nan)
                if w is None:
                    w = scale
                else:
                    w = w if correlation_kind is None else w[correlation_kind]
                    w *= scale[sum_of_kind]
                log_det = log_det + 2 * (b @ self.sigma.totals)
            assert w is not None
            if (absurd := ~np.isfinite(log_det + w.sum(axis=0))).any():
                w[:, absurd] = np.nan
                log_det[absurd] = np.nan
        return w, log_det


@dataclass(frozen=True, eq=False)
class Structure:
    """The rows, each multiplied by its root weight, have the covariance sigma² Q⁻¹."""

    precision: NoisePrecision
    priors: Mapping[str, Stated]
    """By parameter, as stated."""

    @classmethod
    def of(cls, sigma: Sigma | None, correlation: Correlation | None) -> "Structure":
        priors = {name: prior for part in (sigma, correlation) if part for name, prior in part.stated_priors.items()}
        return cls(NoisePrecision(sigma, correlation), priors)

    @property
    def sigma(self) -> Sigma | None:
        return self.precision.sigma

    @property
    def correlation(self) -> Correlation | None:
        return self.precision.correlation

    @property
    def parts(self) -> list[Residual]:
        """Those that have parameters."""
        return [part for part in (self.sigma, self.correlation) if part and part.declared]

    @property
    def declared(self) -> dict[str, Declared]:
        """Every part's parameters, by the names that priors go by."""
        return {name: one for part in self.parts for name, one in part.declared.items()}

    def cautions(self, learns_sigma: bool) -> list[str]:
        """What to warn of before a fit."""
        stated = (self.priors.get(part.parameter_name or "") for part in self.parts)
        return [
            note for part, prior in zip(self.parts, stated, strict=True) for note in part.cautions(prior, learns_sigma)
        ]

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that are learned, with any default prior filled in."""
        return tuple(filter(None, (part.parameter(self.priors[name]) for name, part in self.declared.items())))

    @property
    def groups(self) -> Index | None:
        """Q joins only rows with the same code. None if it is diagonal."""
        return None if self.correlation is None else self.correlation.groups.codes

    @property
    def pairs(self) -> Pairs:
        """Q's entries, each listed once. Structures that differ only in their priors share this object."""
        return self.precision.pairs

    def with_fixed(self, values: Values, nodes: int) -> Values:
        """The values, and those of the parameters that a number fixes."""
        return {**values, **fixed_values(self.priors, nodes)}

    def weights(self, values: Values, nodes: int) -> tuple[Array, Array]:
        """The weights of `pairs` as (kind, node), and log det Q⁻¹ by node. Both are NaN at an absurd node."""
        return self.precision.weights(self.with_fixed(values, nodes), nodes)

    def resolved(self) -> "Structure":
        return replace(self, priors={name: part.resolved(self.priors[name]) for name, part in self.declared.items()})

    @property
    def keys(self) -> list[str]:
        """Those of `priors` that are for this."""
        return [*self.declared, *(f"b_sigma[{label}]" for label in (self.sigma.X.labels if self.sigma else ()))]

    def overridden(self, given: Mapping[str, object]) -> "Structure":
        """With the priors among `given` that are its own. An element's key beats the vector's."""
        priors = dict(self.priors)
        for name, part in self.declared.items():
            if name in given:
                priors[name] = None if given[name] is None else part.checked_prior(given[name])
        if self.sigma is not None:
            each = zip(self.sigma.X.labels, self.sigma.checked_prior(priors["b_sigma"]), strict=True)
            priors["b_sigma"] = self.sigma.checked_prior([given.get(f"b_sigma[{label}]", one) for label, one in each])
        correlation = self.correlation
        if correlation is not None and correlation.parameter_name and correlation.parameter_name in given:
            correlation = correlation.under(priors[correlation.parameter_name])
        return Structure(
            self.precision if correlation is self.correlation else NoisePrecision(self.sigma, correlation), priors
        )
