"""Random models, and their slow dense twin: the n by n covariance, built from the raw arrays alone."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from chance import assert_near, assert_unit_variance
from scipy import linalg, sparse, stats

import marginalstan as ms

KINDS = [
    "pooled", "wide", "sparse", "known_mean", "learned_mean", "flat_mean", "covariance", "penalty", "repeated_columns",
    "intercepts", "slope", "correlated", "independent", "three_columns", "parent", "grandparent", "parent_slopes",
    "same_factor", "kinship", "kinship_slopes", "known_scale",
]  # fmt: skip

RESIDUALS = [
    "strata", "covariate", "ar1", "uneven", "series", "fixed_rho", "us", "known",
    "strata ar1", "covariate uneven", "strata fixed_rho", "strata us", "covariate us",
    "crossed ar1", "crossed us", "crossed known",
]  # fmt: skip
"""Their groups lie within the levels of the innermost factor, unless they are crossed or one series."""


class HalfT(stats.rv_continuous):
    """The absolute value of Student's t."""

    def _pdf(self, x, df):
        return 2 * stats.t.pdf(x, df)

    def _logpdf(self, x, df):
        return np.log(2) + stats.t.logpdf(x, df)

    def _cdf(self, x, df):
        return 2 * stats.t.cdf(x, df) - 1


SCALE_PRIORS = [
    (ms.HalfNormal(1.5), stats.halfnorm(scale=1.5)),
    (ms.HalfCauchy(0.7), stats.halfcauchy(scale=0.7)),
    (ms.LogNormal(-0.2, 0.6), stats.lognorm(0.6, scale=np.exp(-0.2))),
    (ms.Exponential(0.8), stats.expon(scale=1 / 0.8)),
    (ms.Gamma(3, 2), stats.gamma(3, scale=1 / 2)),
    (ms.InverseGamma(4, 3), stats.invgamma(4, scale=3)),
    (ms.Uniform(0.1, 4), stats.uniform(0.1, 3.9)),
    (ms.HalfStudentT(4, 1.2), HalfT(a=0)(4, scale=1.2)),
]


@dataclass
class Piece:
    """Coefficients mean + loadings a + N(0, sd-scaled K ⊗ R), where `a` are other pieces' coefficients."""

    name: str
    X: np.ndarray
    K: np.ndarray = None
    scales: list = None
    eta: float = None
    mean: np.ndarray = 0.0
    flat: np.ndarray = None
    """Directions with a flat prior."""
    learned: tuple = None
    own_priors: dict = field(default_factory=dict)
    """SciPy distributions by variable, if K is a function of the values of these."""


@dataclass
class Residuals:
    """The covariance of the rows, before sigma and their weights, entry by entry from the definitions."""

    W: np.ndarray
    """The columns of the log sd, and `b` their (mean, sd) priors."""
    b: list = field(default_factory=list)
    groups: np.ndarray = None
    time: np.ndarray = None
    rho: object = None
    """A SciPy distribution, or a number."""
    visit: np.ndarray = None
    eta: float = None
    known: np.ndarray = None

    def covariance(self, values):
        C = np.eye(len(self.W)) if self.known is None else self.known
        if self.time is not None:
            rho = np.ravel(values.get("rho", self.rho))[0]
            C = rho ** (np.abs(self.time[:, None] - self.time) * (self.groups[:, None] == self.groups))
        if self.visit is not None:
            C = np.reshape(values["cor_sigma"], (self.visit.max() + 1, -1))[self.visit[:, None], self.visit]
        sd = np.exp(self.W @ np.ravel(values.get("b_sigma", [])))
        return np.outer(sd, sd) * C * (1 if self.groups is None else self.groups[:, None] == self.groups)

    def log_prior(self, values):
        total = sum(stats.norm.logpdf(x, *b) for x, b in zip(np.ravel(values.get("b_sigma", [])), self.b, strict=True))
        total += self.rho.logpdf(values["rho"]).sum() if hasattr(self.rho, "logpdf") else 0
        if self.eta:
            total += (self.eta - 1) * np.linalg.slogdet(np.reshape(values["cor_sigma"], (self.visit.max() + 1, -1)))[1]
        return total

    def random_values(self, rng):
        values = {"b_sigma": rng.normal(size=len(self.b)) / 2} if self.b else {}
        values |= {"rho": self.rho.rvs(random_state=rng)} if hasattr(self.rho, "rvs") else {}
        return values | ({"cor_sigma": np.corrcoef(rng.normal(size=(self.visit.max() + 1, 7)))} if self.eta else {})


@dataclass
class Twin:
    y: np.ndarray
    pieces: list
    sigma: object
    noise: np.ndarray
    offset: np.ndarray
    terms: list = field(default_factory=list)
    options: dict = field(default_factory=dict)
    residuals: Residuals = None

    def model(self):
        return ms.Model(self.y, self.terms, **self.options)

    def prior(self, values):
        """The mean, covariance and flat directions of all coefficients, with learned means last, and their places."""
        means, covariances, flats, places, start = [], [], [], {}, 0
        for piece in self.pieces:
            k, K = piece.X.shape[1], piece.K(values) if callable(piece.K) else piece.K
            if piece.scales:
                known = [s if isinstance(s, float) else np.nan for s in piece.scales]
                sd = np.ravel(values.get(f"sd_{piece.name}", known))
                R = np.reshape(values.get(f"cor_{piece.name}", np.eye(len(sd))), (len(sd), len(sd)))
                K = np.kron(K, np.outer(sd, sd) * R)
            means.append(np.broadcast_to(piece.mean, k))
            covariances.append(K)
            flats.append(np.zeros((k, 0)) if piece.flat is None else piece.flat)
            places[piece.name], start = slice(start, start + k), start + k
        learned = [piece for piece in self.pieces if piece.learned]
        mix = np.eye(start + len(learned))
        for i, piece in enumerate(learned, start):
            mean, sd = piece.learned
            means.append([mean])
            covariances.append([[sd**2 if np.isfinite(sd) else 0.0]])
            flats.append(np.ones((1, int(np.isinf(sd)))))
            mix[places[piece.name], i], places[f"mu_{piece.name}"] = 1, slice(i, i + 1)
        X = np.hstack([*(piece.X for piece in self.pieces), np.zeros((len(self.y), len(learned)))])
        covariance = mix @ linalg.block_diag(*covariances) @ mix.T
        return X, mix @ np.concatenate(means), covariance, mix @ linalg.block_diag(*flats), places

    def noise_covariance(self, values):
        sd = np.ravel(values.get("sigma", self.sigma))[0] * self.noise
        return np.diag(sd**2) if self.residuals is None else np.outer(sd, sd) * self.residuals.covariance(values)

    def _marginal(self, values):
        X, mean, covariance, flat, places = self.prior(values)
        V = X @ covariance @ X.T + self.noise_covariance(values)
        F, Vi = X @ flat, np.linalg.inv(V)
        G = np.linalg.inv(F.T @ Vi @ F)
        return (
            X,
            mean,
            covariance,
            flat,
            places,
            V,
            Vi,
            F,
            G,
            Vi - Vi @ F @ G @ F.T @ Vi,
            self.y - self.offset - X @ mean,
        )

    def log_likelihood(self, values):
        *_, V, _, F, G, P, r = self._marginal(values)
        log_det = np.linalg.slogdet(V)[1] - np.linalg.slogdet(G)[1]
        return -(log_det + r @ P @ r + (len(r) - F.shape[1]) * np.log(2 * np.pi)) / 2

    def log_prior(self, values):
        """Of the scales, and of the correlations up to a constant."""
        total = self.sigma[1].logpdf(values["sigma"]).sum() if isinstance(self.sigma, tuple) else 0.0
        for piece in self.pieces:
            for a, scale in enumerate(piece.scales or ()):
                total += scale[1].logpdf(np.ravel(values[f"sd_{piece.name}"])[a]) if isinstance(scale, tuple) else 0
            total += sum(prior.logpdf(values[name]).sum() for name, prior in piece.own_priors.items())
            if piece.eta:
                d = len(piece.scales)
                total += (piece.eta - 1) * np.linalg.slogdet(np.reshape(values[f"cor_{piece.name}"], (d, d)))[1]
        return total + (self.residuals.log_prior(values) if self.residuals else 0)

    def conditional(self, values):
        """Each variable's mean and covariance given the scales: universal kriging."""
        X, mean, S, flat, places, _, Vi, F, G, P, r = self._marginal(values)
        gain = S @ X.T @ P + flat @ G @ F.T @ Vi
        left = np.eye(len(S)) - gain @ X
        mean, covariance = mean + gain @ r, left @ S @ left.T + gain @ self.noise_covariance(values) @ gain.T
        return {name: (mean[at], covariance[at, at]) for name, at in places.items()}

    def held_out(self, values):
        """log p(y_i | the other rows, scales)."""
        *_, P, r = self._marginal(values)
        return stats.norm.logpdf(P @ r / np.diag(P), scale=np.diag(P) ** -0.5)


def held_out(P, r, codes):
    """From the precision of all the rows: log p(a group's rows | the others)."""
    own = [np.flatnonzero(codes == j) for j in range(codes.max() + 1)]
    covariances = [np.linalg.inv(P[np.ix_(rows, rows)]) for rows in own]
    return [
        stats.multivariate_normal.logpdf(S @ (P @ r)[rows], cov=S) for rows, S in zip(own, covariances, strict=True)
    ]


def _plain(scale):
    return scale[0] if isinstance(scale, tuple) else scale


def _grouped(name, groups, X, scales, eta=None, K=None):
    levels = np.unique(groups) if K is None else np.arange(len(K))
    Z = ((groups[:, None] == levels)[:, :, None] * X[:, None, :]).reshape(len(X), -1)
    labelled = None if K is None else pd.DataFrame(K).iloc[::-1, ::-1]
    term = ms.Grouped(name, groups, X, [_plain(s) for s in scales], eta and ms.LKJ(eta), labelled)
    return term, Piece(name, Z, np.eye(len(levels)) if K is None else K, scales, eta)


def _term(kind, name, rng, n, inner, x, pick):
    one = np.ones((n, 1))
    line, other = np.column_stack([one, x]), rng.integers(rng.integers(3, 7), size=n)
    root = rng.normal(size=(8, 5)) / 2
    grouped = {
        "intercepts": lambda: (inner if rng.random() < 0.6 else other, one, [pick()]),
        "slope": lambda: (other, x[:, :1], [pick()]),
        "correlated": lambda: (inner if rng.random() < 0.6 else other, line[:, :2], [pick(), pick()], 1.5),
        "independent": lambda: (inner, line[:, :2], [pick(), 0.6 if rng.random() < 0.3 else pick()]),
        "three_columns": lambda: (other, line, [pick(), pick(), pick()], 2.0),
        "parent": lambda: (inner // 3, one, [pick()]),
        "grandparent": lambda: (inner // 6, one, [pick()]),
        "parent_slopes": lambda: (inner // 3, line[:, [0, 2]], [pick(), pick()], 1.0),
        "same_factor": lambda: (inner, x[:, 1:], [pick()]),
        "kinship": lambda: (other, one, [pick()], None, root @ root.T),
        "kinship_slopes": lambda: (other, line[:, :2], [pick(), pick()], 2.0, root @ root.T),
    }
    if kind in grouped:
        return _grouped(name, *grouped[kind]())
    k = n + 7 if kind == "wide" else 8 if kind == "covariance" else int(rng.integers(4, 9))
    X, scale = (rng.normal(size=(n, k)) + 0.5) / np.sqrt(k), 0.8 if kind == "known_scale" else pick()
    if kind == "repeated_columns":
        X[:, 1], X[:, 2] = X[:, 0], 0
    if kind == "sparse":
        X *= rng.random(X.shape) < 0.3
    P = np.diff(np.eye(k), 2, axis=0)
    options, extra = {
        "known_mean": ({"mean": 0.7}, {"mean": 0.7}),
        "learned_mean": ({"mean": ms.Normal(0.5, 2)}, {"learned": (0.5, 2)}),
        "flat_mean": ({"mean": ms.Flat()}, {"learned": (0, np.inf)}),
        "covariance": ({"covariance": root @ root.T}, {"K": root @ root.T}),
        "penalty": (
            {"penalty": P},
            {"K": np.linalg.pinv(P.T @ P, hermitian=True, rcond=1e-10), "flat": linalg.null_space(P)},
        ),
    }.get(kind, ({}, {}))
    term = ms.Pooled(name, sparse.csr_array(X) if kind == "sparse" else X, _plain(scale), **options)
    return term, Piece(name, X, scales=[scale], **{"K": np.eye(k)} | extra)


def _visits(rng, outer):
    """Groups of up to three rows within the outer levels, and visits of which every two are seen together."""
    while True:
        groups, visit = np.empty((2, len(outer)), dtype=int)
        for level in np.unique(outer):
            rows = np.flatnonzero(outer == level)
            slots = rng.permutation(3 * -(-len(rows) // 3))[: len(rows)]
            groups[rows], visit[rows] = 1000 * level + slots // 3, slots % 3
        if len(set(zip(*(visit[i] for i in np.nonzero(groups[:, None] == groups)), strict=True))) == 9:
            return groups, visit


def _residuals(words, rng, inner):
    """The twin of one of RESIDUALS, and the model's `residuals`."""
    n, parts = len(inner), []
    own = Residuals(np.zeros((n, 0)))
    groups = rng.integers(9, size=n) if "crossed" in words else np.zeros(n, int) if "series" in words else inner
    if "us" in words:
        (own.groups, own.visit), own.eta, own.b = _visits(rng, groups), 1.5, [(0.1, 0.7)] * 2
        own.W = np.eye(3)[own.visit, 1:]
        parts.append(ms.Unstructured(own.visit, own.groups, ms.LKJ(1.5), ms.Normal(0.1, 0.7)))
    if words & {"strata", "covariate"}:
        W = np.eye(3)[rng.permutation(n) % 3, 1:] if "strata" in words else rng.normal(0.3, 0.6, size=(n, 1))
        b = [(-0.2, 0.5), (0.0, 0.8)][: W.shape[1]]
        own.W, own.b = np.hstack([own.W, W]), own.b + b
        parts.append(ms.Sigma(W, [ms.Normal(*one) for one in b]))
    if words & {"ar1", "uneven", "series", "fixed_rho"}:
        own.groups, own.time = groups, np.empty(n)
        for level in np.unique(groups):
            rows = np.flatnonzero(groups == level)
            own.time[rows] = rng.permutation(len(rows) + 2)[: len(rows)] + rng.integers(5)
        own.rho, rho = stats.uniform(-1, 2), None
        if "uneven" in words:
            own.time = 0.7 * own.time + rng.choice([0.1, 0.3], n)
            own.rho, rho = stats.truncnorm(-0.3 / 0.4, 0.7 / 0.4, 0.3, 0.4), ms.Normal(0.3, 0.4)
        if "series" in words:
            own.rho, rho = stats.uniform(-0.5, 1.4), ms.Uniform(-0.5, 0.9)
        if "fixed_rho" in words:
            own.rho = rho = -0.4
        parts.append(ms.AR1(own.time, None if "series" in words else groups, rho))
    if "known" in words:
        own.groups, own.known = groups, np.corrcoef(rng.normal(size=(n, n + 5)) + rng.normal(size=n + 5))
    return own, parts


def random_twin(seed, kinds=None, n=None, noise=None, fixed=None, priors=SCALE_PRIORS, residuals=None):
    """`residuals` is one of RESIDUALS. Where it cannot take the noise "se", that becomes "weights"."""
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(20, 50))
    kinds = rng.choice(KINDS, rng.integers(0, 5)) if kinds is None else kinds
    inner, x = rng.permutation(np.append(np.arange(12), rng.integers(11, size=n - 12))), rng.normal(size=(n, 2))

    def pick():
        return priors[rng.integers(len(priors))]

    pairs = [_term(kind, f"t{i}", rng, n, inner, x, pick) for i, kind in enumerate(kinds)]
    fixed = fixed or rng.choice(["normal", "flat", "mixed", "none" if pairs else "normal"])
    if fixed != "none":
        F = np.column_stack([np.ones(n), x[:, 0] + 3, rng.normal(size=n)])
        flat = np.array(
            {"normal": [0, 0, 0], "flat": [1, 1, 1], "mixed": rng.permutation([0, 1, 0])}[fixed], dtype=bool
        )
        mean, sd = np.array([1.0, -0.5, 0]), np.array([3.0, 1, 2])
        term = ms.Fixed("b", F, [ms.Flat() if f else ms.Normal(m, s) for f, m, s in zip(flat, mean, sd, strict=True)])
        pairs.insert(0, (term, Piece("b", F, np.diag(~flat * sd**2), mean=mean, flat=np.eye(3)[:, flat])))
    noise = noise or rng.choice(["plain", "plain", "weights", "se", "known"])
    words = set((residuals or "").split())
    if "known" in words or (noise == "se" and words & {"strata", "covariate", "us"}):
        noise = "se" if "known" in words else "weights"
    spread = rng.uniform(0.5, 2, n) if noise in ("weights", "se") else np.ones(n)
    sigma = {"se": 1.0, "known": 0.7}.get(noise) or pick()
    offset = rng.normal(size=n) * rng.integers(2)
    options = (
        {"se": spread}
        if noise == "se"
        else {"sigma": _plain(sigma), "weights": spread**-2 if noise == "weights" else None}
    )
    y = offset + sum(piece.X @ rng.normal(size=piece.X.shape[1]) * 0.7 for _, piece in pairs)
    errors, own = rng.normal(size=n), None
    if residuals:
        own, options["residuals"] = _residuals(words, rng, inner)
        errors = np.linalg.cholesky(own.covariance(own.random_values(rng))) @ errors
        if "known" in words:
            V = np.outer(spread, spread) * own.covariance({})
            options = {"error_covariance": sparse.csr_array(V) if seed % 2 else V}
    terms, pieces = zip(*pairs, strict=True)
    options["offset"] = offset if offset.any() else None
    return Twin(y + spread * errors, list(pieces), sigma, spread, offset, list(terms), options, own)


def assert_conditionally_normal(twin, fit, count=150, every=1):
    """Whitened by the twin's conditional distribution at each draw of the scales, the draws are standard normal."""
    draws = {name: values[0, ::every][:count].reshape(count, -1) for name, values in fit._result.draws.items()}
    whitened = {}
    for i in range(count):
        for name, (mean, covariance) in twin.conditional(
            {n: draws[n][i] for n in fit.model._posterior.inputs.scale_names}
        ).items():
            values, vectors = np.linalg.eigh(covariance)
            away, seen = vectors.T @ (draws[name][i] - mean), values > 1e-9 * values[-1]
            assert_near(away[~seen], 0, np.sqrt(values[~seen].clip(0)), slack=1e-3)
            whitened.setdefault(name, []).extend(away[seen] / np.sqrt(values[seen]))
    for name, z in whitened.items():
        assert_near(np.mean(z), 0, 1 / np.sqrt(len(z)), name=name)
        assert_unit_variance(z, name)
