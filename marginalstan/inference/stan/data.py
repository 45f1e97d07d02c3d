"""The data of the marginal and the full program."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from marginalstan.inference.stan.outline import Outline
from marginalstan.linalg.arrays import Array, dense, r_factor, solve_upper
from marginalstan.linalg.columns import Columns, Part
from marginalstan.posterior.search import Search, direct_mode
from marginalstan.precompute.scales import Scales
from marginalstan.precompute.statistics import Nest, Spectrum, Statistics
from marginalstan.resources import require_memory
from marginalstan.solvers.nest import NestStage
from marginalstan.solvers.staged import StagedSolver, fixed_factor
from marginalstan.spec import Grouped

JSON_DOUBLES = 12
"""The memory that a number takes on its way through JSON into Stan, in doubles."""
CENTRED_SHARE = 0.3
"""A block is centred when its effects, if known, would leave its scale at least this share of its variance."""


@dataclass(frozen=True, eq=False)
class Start:
    """Where the posterior lies. The record's fixed coefficients are shift + basis c, with c near standard normal."""

    mode: Array
    width: Array
    sds: list[Array]
    centred: list[bool]
    shift: Array
    basis: Array
    condition: float
    """Roughly, the factor by which the marginal program's sums magnify rounding."""


def find_start(record: Statistics, search: Search) -> Start:
    space, mode = direct_mode(search)
    point = space.decode(mode.x[None])
    width = np.sqrt(np.diag(np.linalg.inv(mode.precision))).clip(max=1.0)
    scales = [i for i, axis in enumerate(space.axes) if axis.prior is not None]
    centred = [
        all(2 * block.count * width[j] ** 2 * CENTRED_SHARE < 1 for j in scales if space.axes[j].block == i)
        for i, block in enumerate(record.blocks)
    ]
    _, found = next(StagedSolver(record, squared=False).batches(point))
    shift = found.fixed.columns(point.sigma[:, None], np.ones((1, 1)), None)[0, :-1, 0]
    basis = _fixed_basis(record, point)
    pivots = np.abs(np.diag(found.schur.T[0]))  # type: ignore[union-attr]
    condition = float(pivots.max(initial=1) ** 2)
    if isinstance(found.lead, NestStage):
        condition = max(condition, found.lead.outer_information)
    return Start(mode.x[scales], width[scales], [sd[0] for sd in point.sds], centred, shift, basis, condition)


def _fixed_basis(record: Statistics, scales: Scales) -> Array:
    fixed = record.fixed
    identity = np.eye(fixed.count)
    if not fixed.count:
        return identity
    root = r_factor(np.vstack([fixed_factor(record, scales) / scales.sigma[0], identity[fixed.flat :]]))
    return solve_upper(root[None], identity)[0]


def _shared(outline: Outline, start: Start, draws_coefficients: bool) -> dict[str, Any]:
    record, fixed = outline.record, outline.record.fixed
    data: dict[str, Any] = dict(outline.numbers)
    if outline.scales:
        data |= {"mode_": start.mode, "width_": start.width}
    if fixed.count:
        data |= {"p_": fixed.count, "origin_": fixed.origin + fixed.transform @ start.shift}
        data |= {"basis_": fixed.transform @ start.basis}
        data |= {f"{outline.ids[name]}_span_": [at.start + 1, at.stop] for name, at in fixed.places.items()}
    for block, view in zip(record.blocks, outline.blocks, strict=True):
        data |= {view.count: block.count, f"{view.id}_size_": block.size}
        if not draws_coefficients:
            continue
        if block.root is not None:
            data |= {f"{view.id}_rank_": block.root.shape[1], f"{view.id}_root_": block.root}
        if block.mean:
            data[view.mean] = block.mean
        if view.null and block.null is not None:
            data[f"{view.id}_free_"] = [block.null_at + 1, block.null_at + block.null.shape[1]]
            data[f"{view.id}_null_"] = block.null
        if block.center is not None:
            data |= {f"{view.id}_center_": block.center, "intercept_": fixed.intercept}
    return data


def _fixed_prior(record: Statistics, start: Start) -> tuple[Array, Array]:
    flat = record.fixed.flat
    return start.basis[flat:], record.fixed.prior_mean - start.shift[flat:]


def marginal_data(outline: Outline, start: Start, draws_coefficients: bool) -> dict[str, Any]:
    record, lead = outline.record, outline.record.lead
    m, p = record.columns - 1, record.fixed.count
    height = len(lead.values) if isinstance(lead, Spectrum) else lead.rows.shape[0] * lead.rows.shape[2]
    what = f"The marginal program's table of {height + m:,} rows by {m:,} columns"
    require_memory(JSON_DOUBLES * 2 * (height + m) * m, what, "Use integrate(), which keeps it sparse.")

    def rebased(rows: Any) -> Array:
        """Rows whose last columns are the fixed ones and the outcome, in terms of c."""
        rows = dense(rows)
        columns = rows[:, rows.shape[1] - 1 - p : -1]
        return np.column_stack([rows[:, : -1 - p], columns @ start.basis, rows[:, -1] - columns @ start.shift])

    data, residual = _shared(outline, start, draws_coefficients), rebased(record.residual)
    if m:
        prior_rows, targets, normal = np.zeros((m, m)), np.zeros(m), slice(m - p + record.fixed.flat, m)
        prior_rows[range(m - p), range(m - p)] = 1
        prior_rows[normal, m - p :], targets[normal] = _fixed_prior(record, start)
        data |= {"m_": m, "prior_rows_": prior_rows, "prior_targets_": targets}
    for view, place in zip(outline.blocks[record.leading :], record.trailing_places, strict=True):
        data |= {f"{view.id}_first_": place.start + 1, f"{view.id}_last_": place.stop}
    for block, view in zip(record.blocks, outline.blocks, strict=True):
        if block.rotation is not None and draws_coefficients:
            require_memory(JSON_DOUBLES * block.rotation.size, f"Passing {block.name!r} to Stan", "Use no template.")
            data[f"{view.id}_V_"] = block.rotation
    if isinstance(lead, Nest):
        rows = rebased(lead.rows.transpose(0, 2, 1).reshape(height, -1))
        return (
            data
            | {"n_": record.n, "r_": height, "rows_": rows, "rest_": len(residual), "residual_": residual}
            | _levels(outline, lead)
        )

    values, counts, rows = lead.collapsed
    rows, spare = np.vstack([rebased(rows), residual]), np.zeros(len(residual))
    data |= {"r_": len(rows), "count_": np.concatenate([counts, spare[1:], [record.n - counts.sum()]])}
    data |= {"rows_": rows} if m else {"u2_": rows[:, 0] ** 2}
    if record.leading:
        data["lambda2_"] = np.concatenate([values**2, spare])
    if record.leading and draws_coefficients:
        whole = rebased(lead.rows)
        data |= {"lambda_": lead.values, "u_": whole[:, -1]} | ({"C_": whole[:, :-1]} if m else {})
    return data


def _levels(outline: Outline, lead: Nest) -> dict[str, Any]:
    """Each row's level in each factor, and each level's parent."""
    data, level = {}, np.tile(np.arange(lead.rows.shape[2]), len(lead.rows))
    for tier, view in zip(lead.tiers, outline.blocks, strict=False):
        data[f"{view.id}_level_"] = level + 1
        if tier is not lead.tiers[0]:
            data[f"{view.id}_order_"] = np.argsort(level, kind="stable") + 1
            data[f"{view.id}_ends_"] = np.cumsum(np.bincount(level))
        if tier.parent is not None:
            data[f"{view.id}_parent_"], level = tier.parent + 1, tier.parent[level]
    return data


def full_data(outline: Outline, start: Start, centered: bool | None) -> dict[str, Any]:
    record = outline.record
    cells = record.n * record.fixed.count
    cells += sum(X.nnz if sparse.issparse(X := term.X.values) else X.size for term in outline.terms)
    require_memory(JSON_DOUBLES * cells, "The full program's data", "Use the marginal program or quadrature.")
    data, F = _shared(outline, start, True), record.fixed_columns(weighted=False)
    data |= {"n_": record.n, "y_": record.y - F @ start.shift}
    if (root_weight := record.design.root_weight) is not None:
        data["noise_"] = 1 / root_weight
    if record.fixed.count:
        rows, targets = _fixed_prior(record, start)
        data |= {"F_": F @ start.basis, "normal_": len(rows), "prior_rows_": rows, "prior_targets_": targets}
    for i, (block, view, term) in enumerate(zip(record.blocks, outline.blocks, outline.terms, strict=True)):
        X = term.X.values
        own: dict[str, Any] = {
            "size": block.count if block.root is None else block.root.shape[1],
            "centered": int(start.centred[i] if centered is None else centered),
            "unit": start.sds[i] if block.width > 1 else start.sds[i][0],
        }
        if isinstance(term, Grouped):
            own |= {"level": term.groups.codes + 1} | ({"X": X if block.width > 1 else X[:, 0]} if view.slopes else {})
        elif view.sparse:
            own |= {"stored": X.nnz, "values": X.data, "columns": X.indices + 1, "starts": X.indptr + 1}
        else:
            own["X"] = Columns([Part(X, block.center)], record.n).whole()
        data |= {f"{view.id}_{name}_": value for name, value in own.items()}
    return data
