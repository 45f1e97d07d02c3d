"""The posterior means of the paper's model in extended precision, with no code from the package."""

import numpy as np

LONG = np.longdouble


def _gram(A):
    """AᵀA. Entries rounded to 16 bits multiply and add exactly, and the remainder is too small to lose anything."""
    unit = 2.0 ** (np.ceil(np.log2(np.abs(A).max(axis=0))) - 16)
    high = np.round(A / unit) * unit
    cross = high.T @ (A - high)
    return (high.T @ high).astype(LONG) + cross + cross.T + (A - high).T @ (A - high)


def posterior_means(X, y, nodes=241):
    """By the trapezoid rule in (log ratio, log sigma). Each ridge solution is refined against the exact Gram."""
    (n, k), whole = X.shape, _gram(np.column_stack([X, y]))
    G, b, yy = whole[:k, :k], whole[:k, k], whole[k, k]
    rough, V = np.linalg.eigh(G.astype(float))
    long_V = V.astype(LONG)
    values = (long_V * (G @ long_V)).sum(axis=0) / (long_V * long_V).sum(axis=0)  # Rayleigh quotients square the error
    ridge = V @ (V.T @ b.astype(float) / rough)
    log_sigma = np.log((yy - b @ ridge) / (n - k)) / 2 + np.linspace(-14, 16, nodes, dtype=LONG) / np.sqrt(2 * (n - k))
    spread = np.sqrt(1 / (2 * k + 16) + 1 / (2 * (n - k)))
    log_ratio = np.log(ridge @ ridge / k) / 2 - log_sigma[nodes // 2] + spread * np.linspace(-18, 18, nodes, dtype=LONG)
    betas, log_density = [], []
    for t in log_ratio:
        penalty, beta = np.exp(-2 * t), np.zeros(k, LONG)
        for _ in range(3):
            beta += V @ (V.T @ (b - G @ beta - penalty * beta).astype(float) / (rough + float(penalty)))
        likelihood = -np.log1p(values / penalty).sum() / 2 - n * log_sigma - (yy - b @ beta) / np.exp(2 * log_sigma) / 2
        log_density.append(likelihood - 8 * (t + log_sigma) ** 2 - np.exp(2 * log_sigma) / 2 + log_sigma)
        betas.append(beta)
    weight = np.exp(log_density - np.max(log_density))
    weight /= weight.sum()
    assert max(weight[[0, -1]].max(), weight[:, [0, -1]].max()) < 1e-19, "the grid is too narrow"
    sigma = np.exp(log_sigma)
    return {
        "beta": weight.sum(axis=1) @ np.array(betas),
        "sigma": weight.sum(axis=0) @ sigma,
        "sd_beta": np.exp(log_ratio) @ weight @ sigma,
    }
