"""Terms and a noise structure that the package does not have, written through its seam as docs/development.md says."""

import numpy as np
from scipy import sparse

import marginalstan as ms
from marginalstan.spec.correlation_function import CorrelationFunction
from marginalstan.spec.levels import Factor
from marginalstan.spec.matrix import Matrix
from marginalstan.spec.parameters import Interval, Positive
from marginalstan.spec.stan_function import StanFunction
from marginalstan.spec.structure import SparsePrecision, Unseen, root_of_covariance
from marginalstan.spec.terms import NewInput


def decay(one, other, length):
    return np.exp(-np.abs(one[:, None] - other) / length)


class Process(ms.Grouped):
    """An effect for each distinct x, with the correlation exp(-distance / length)."""

    is_group_effect = False

    def __init__(self, name, x, X=None, length=None, **priors):
        super().__init__(name, np.ravel(x), X, **priors)
        self._declare_length(length)

    def _declare_length(self, prior=None):
        self._set(sites=self.groups.levels.astype(float))
        self._declare(Positive("length", ms.LogNormal(np.log(np.ptp(self.sites) / 4), 0.5)), prior)

    @classmethod
    def from_formula(cls, name, columns, groups, length=None):
        return cls(name, columns, length=length)

    @classmethod
    def from_state(cls, name, X, state):
        term = super().from_state(name, X, state)
        term._declare_length()
        return term

    def root(self, values):
        return root_of_covariance(decay(self.sites, self.sites, values["length"][:, :, None]))

    def stan_root(self):
        text = """
        matrix process_root_(real length, matrix distance) {
          return cholesky_decompose(exp(-distance / length));
        }
        """
        return StanFunction("process_root_", text, {"distance": np.abs(self.sites[:, None] - self.sites)})

    def new_input(self, given):
        return super().new_input(given if isinstance(given, tuple) else np.ravel(given))

    def unseen(self, new, levels, value):
        old, at, length = self.sites, new.groups.levels[levels].astype(float), value["length"]
        return Unseen.by_kriging(decay(old, old, length), decay(at, old, length), decay(at, at, length))


class Waves(ms.Pooled):
    """Sines and cosines, whose sds fall by one ratio for the sines and another for the cosines."""

    def __init__(self, name, x, k=3, ratio=None, scale=None):
        super().__init__(name, self.basis(x, k), scale)
        self._declare(Interval("ratio", 0, 1, ("sin", "cos")), ratio)

    @staticmethod
    def basis(x, k):
        angles = np.ravel(x)[:, None] * np.arange(1, k + 1)
        return np.hstack([np.sin(angles), np.cos(angles)])

    @classmethod
    def from_formula(cls, name, columns, groups, k=3):
        return cls(name, columns, k)

    @classmethod
    def from_state(cls, name, X, state):
        term = super().from_state(name, X, state)
        term._declare(Interval("ratio", 0, 1, ("sin", "cos")))
        return term

    def root(self, values):
        return (values["ratio"][:, :, None] ** np.arange(self.X.shape[1] // 2)).reshape(-1, self.X.shape[1])

    def stan_root(self):
        text = """
        matrix waves_root_(vector ratio, vector order) {
          return diag_matrix(append_row(exp(log(ratio[1]) * order), exp(log(ratio[2]) * order)));
        }
        """
        return StanFunction("waves_root_", text, {"order": np.arange(self.X.shape[1] // 2, dtype=float)})

    def new_input(self, given):
        return NewInput(self.basis(given, self.X.shape[1] // 2))


class Members(ms.Pooled):
    """A column of weights for each member. New rows may have further columns, for members that the fit lacks."""

    def new_input(self, given):
        k = self.X.shape[1]
        return NewInput(given[:, :k], unseen_columns=Matrix(given[:, k:], None))


def chain_precision(count, rho):
    """Of AR(1) effects with variance 1."""
    diagonal = np.r_[1, np.full(count - 2, 1 + rho**2), 1]
    beside = np.full(count - 1, -rho)
    return sparse.csr_array(sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1]) / (1 - rho**2))


class Chain(ms.Grouped):
    """Effects at the steps 0, 1, 2 and so on, with a known sparse precision. A later step follows from the last."""

    RHO = 0.7

    def __init__(self, name, step, scale=None):
        steps = np.arange(step.max() + 1)
        precision = SparsePrecision(chain_precision(len(steps), self.RHO))
        super().__init__(name, Factor(step, steps), scale=scale, covariance=precision)

    def unseen(self, new, levels, value):
        count = len(self.groups.levels)
        ahead = new.groups.levels[levels] - (count - 1)
        weights = sparse.csr_array(np.outer(self.RHO**ahead, np.arange(count) == count - 1))
        left = self.RHO ** np.abs(ahead[:, None] - ahead) - self.RHO ** (ahead[:, None] + ahead)
        return Unseen(weights, np.diag(left), lambda: root_of_covariance(left))


class LearnedChain(ms.Grouped):
    """The same with a sparse precision that depends on a parameter, and no Stan text."""

    def __init__(self, name, step, scale=None):
        super().__init__(name, Factor(step, np.arange(step.max() + 1)), scale=scale)
        self._declare(Interval("rho", -1, 1))

    def precision(self, value):
        return chain_precision(len(self.groups.levels), value["rho"][0])


class Nugget(CorrelationFunction):
    """Two rows of a group correlate by rho exp(-distance / reach)."""

    def parameters(self):
        return [Positive("reach", ms.LogNormal(np.log(np.ptp(self.position) / 4), 0.5)), Interval("rho", 0, 1)]

    def between(self, values, one, other):
        distance = np.abs(one - other)[:, 0]
        return np.where(distance == 0, 1, values["rho"] * np.exp(-distance / values["reach"]))

    def stan_correlation(self):
        text = """
        matrix nugget_(real reach, real rho, matrix at) {
          matrix[rows(at), rows(at)] x = rep_matrix(at[:, 1], rows(at));
          return rho * exp(-abs(x - x') / reach) + (1 - rho) * identity_matrix(rows(at));
        }
        """
        return StanFunction("nugget_", text)
