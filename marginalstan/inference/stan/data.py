"""The data of the marginal and the full program, under the names that the templates declare."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from marginalstan.inference.stan.conditional import conditional_data
from marginalstan.inference.stan.cross_products import JSON_DOUBLES, CrossProducts
from marginalstan.inference.stan.layout import Layout
from marginalstan.inference.stan.noise import full_noise, marginal_noise, paired_noise
from marginalstan.inference.stan.start import Start
from marginalstan.linalg.arrays import Array, Index, dense
from marginalstan.linalg.columns import Columns, Part
from marginalstan.resources import require_memory
from marginalstan.spec.priors import Normal

Data = dict[str, Any]
PADDING = 1.3
"""A sparse sum is padded with zeros to a power of this, which leaves nine distinct lengths for each factor of ten. On
two crossed designs, 1.15 and 1.6 changed a gradient's time by under 4%."""


def _prefixed(name: str, **values: Any) -> Data:
    return {f"{name}_{part}_": value for part, value in values.items()}


def _coefficients(layout: Layout, origin: Array, basis: Array) -> Data:
    """What turns c and the latent values into coefficients. The fixed ones come last among origin + basis c."""
    regression = layout.regression
    fixed = layout.regression.fixed
    data: Data = {}
    before = len(origin) - fixed.count
    if len(origin):
        transform = linalg.block_diag(np.eye(before), fixed.transform)
        data |= {"origin_": np.pad(fixed.origin, (before, 0)) + transform @ origin, "basis_": transform @ basis}
    spans = {view.id: place for view, place in zip(layout.trailing, regression.trailing_places, strict=False)}
    if not layout.alone:
        spans |= {layout.ids[name]: slice(before + at.start, before + at.stop) for name, at in fixed.places.items()}
    data |= {f"{name}_span_": [at.start + 1, at.stop] for name, at in spans.items()}
    for block, view in zip(regression.blocks, layout.blocks, strict=True):
        data[view.count] = block.count
        if block.root is not None:
            data |= {view.rank: block.root.shape[1], f"{view.id}_root_": block.root}
        if view.rotated and block.rotation is not None:
            require_memory(JSON_DOUBLES * block.rotation.size, f"Passing {block.name!r} to Stan", "Use no template.")
            data[f"{view.id}_V_"] = np.asarray(block.rotation)
        if block.mean:
            data[view.mean] = block.mean
        if view.null and block.null is not None:
            first = before + block.null_at
            data |= _prefixed(view.id, free=[first + 1, first + block.null.shape[1]], null=block.null)
        if block.center is not None:
            data |= {f"{view.id}_center_": block.center, "intercept_": np.pad(fixed.intercept, (before, 0))}
    return data


def _fixed_prior(layout: Layout, origin: Array, basis: Array) -> tuple[Array, Array]:
    """The fixed effects' prior as pseudo-observations: each row times c is normal(its target, 1)."""
    mean = layout.regression.fixed.prior_mean
    normal = slice(len(origin) - len(mean), None)
    return basis[normal], mean - origin[normal]


def _in_runs(products: Array, entry: Index) -> Data:
    """The nonzero terms of each sum, in a sliced ELLPACK layout.

    Each sum is padded with zeros to one of a few lengths. The sums of one length form a run, which Stan treats as one
    dense matrix.
    """
    counts = np.count_nonzero(products, axis=1).clip(min=1)
    power = np.ceil(np.log(counts) / np.log(PADDING))
    length = np.ceil(PADDING**power).astype(int).clip(counts, products.shape[1])
    lengths, sums_in_run = np.unique(length, return_counts=True)

    nonzero_first = np.argsort(products == 0, axis=1, kind="stable")
    weight = np.concatenate([nonzero_first[length == one, :one].T.ravel() for one in lengths])
    row = np.concatenate([np.tile(np.flatnonzero(length == one), one) for one in lengths])
    sums_before = np.cumsum([0, *sums_in_run])
    terms_before = np.cumsum([0, *(sums_in_run * lengths)])
    place_of_sum = np.argsort(np.argsort(length, kind="stable"))
    return {
        "terms_": len(row),
        "lengths_": len(lengths),
        "products_": products[row, weight],
        "weight_": weight + 1,
        "runs_": np.column_stack([sums_before, terms_before, [*lengths, 0]]),
        "entry_": place_of_sum[entry] + 1,
    }


def marginal_data(layout: Layout, sums: CrossProducts) -> Data:
    """The data of the program that integrates the coefficients out. Stan counts from 1, so every index gains 1."""
    rows = sums.rows
    axes = sums.axes
    regression = layout.regression
    data: Data = layout.numbers | marginal_noise(layout.posterior)
    for i, (block, view) in enumerate(zip(regression.blocks, layout.blocks, strict=True)):
        if layout.draws_coefficients or layout.one_block or i >= layout.leads:
            data[f"{view.id}_size_"] = block.size
    for view, place in zip(layout.trailing, regression.trailing_places, strict=True):
        if view.varying:
            data[f"{view.id}_first_"] = place.start + 1
    if layout.draws_coefficients:
        data |= _coefficients(layout, axes.origin, axes.basis)
    if layout.one_block:
        rotated_y, residual = np.split(rows.table[:, 0], [rows.lead_rows])
        singular_values = rows.R[0, 0, rows.kind]
        return data | {"n_": regression.n, "lambda_": singular_values, "u_": rotated_y, "rss_": residual @ residual}

    prior = np.column_stack(_fixed_prior(layout, axes.origin, axes.basis))
    # Adding 1 to y's sum of squares changes the log density by a constant, and keeps an exact fit's pivot from 0.
    prior = np.vstack([prior, np.eye(rows.K)[-1]])
    data |= {"m_": rows.K - 1, "k_": rows.weights, "prior_": prior.T @ prior}
    data |= _sums_or_rows(sums)
    data |= _outer_factors(layout, sums)
    return data | (_leading_block(layout, sums) if layout.leads else {"n_": regression.n})


def _sums_or_rows(sums: CrossProducts) -> Data:
    """What the program makes [X, y]ᵀ V⁻¹ [X, y] from: dense sums, sparse sums, or the rows themselves."""
    rows = sums.rows
    if rows.summed:
        products, entry = sums.products()
        return _in_runs(products, entry) if rows.sparse else {"products_": products, "entry_": entry + 1}
    return {
        "r_": len(sums.table),
        "pairs_": len(rows.pairs.first),
        "table_": sums.table[:, -rows.K :],
        "left_": rows.pairs.first + 1,
        "right_": rows.pairs.second + 1,
        "weight_": rows.pairs.kind + 1,
    }


def _leading_block(layout: Layout, sums: CrossProducts) -> Data:
    """Each kind of level's count and columns, and the rotated rows if the program draws the effects."""
    rows = sums.rows
    data: Data = {"q_": len(rows.count), "count_": rows.count}
    if len(rows.R) > 1:
        data["R_"] = sums.R.transpose(1, 0, 2)
    else:
        data["lambda_"] = sums.R[:, 0, 0]
    if layout.draws_coefficients:
        data |= {"kind_": rows.kind + 1, "rows_": sums.table[: rows.lead_rows]}
    return data


def _ends(levels: Index) -> Index:
    """Where each level ends once the items are sorted by level, after a leading 0."""
    return np.append(0, np.cumsum(np.bincount(levels)))


def _outer_factors(layout: Layout, sums: CrossProducts) -> Data:
    """The sums of each factor that holds the leading one, and which of its levels holds each inner level."""
    rows = sums.rows
    data: Data = {}
    inside: list[Index] = []  # for the rows of each factor so far, their levels in the present one
    for t, (block, view, parent) in enumerate(
        zip(rows.outer, layout.blocks[layout.leads :], rows.parents, strict=False)
    ):
        products, weight, level = sums.outer_products(t)
        data |= _prefixed(view.id, products=products.T, weight=weight + 1, ends=_ends(level))
        inside = [parent[level] for level in inside]
        for s, level in enumerate(inside, 1):
            data |= _prefixed(view.id, **{f"order{s}": np.argsort(level, kind="stable") + 1, f"ends{s}": _ends(level)})
        inside.append(np.tile(np.arange(block.size), block.width))
        if layout.draws_coefficients:
            data |= _prefixed(view.id, offset=sums.axes.offsets[t])
            if t or layout.leads:
                data |= _prefixed(view.id, level=(parent if t else rows.levels[0][: rows.lead_rows]) + 1)
    return data


def _user_rows(layout: Layout, start: Start) -> Data:
    """The rows as the user has them and the numbers of the coefficients' priors, which rows.stan.jinja declares."""
    regression = layout.regression
    fixed = regression.fixed
    inputs = layout.posterior.resolved
    data: Data = layout.numbers | _coefficients(layout, *start.fixed_axes) | {"n_": regression.n, "y_": inputs.y}
    if inputs.offset is not None:
        data["offset_"] = inputs.offset
    if regression.design.root_weight is not None:
        data["noise_"] = 1 / regression.design.root_weight
    if fixed.count:
        data["m_"] = fixed.count
    if any(view.centred for view in layout.fixed):
        data |= {"center_": regression.design.fixed.center, "intercept_": fixed.intercept}

    terms = {names.value: term for term, names in zip(inputs.terms, inputs.names, strict=True)}
    for name, variable in zip(fixed.places, layout.fixed, strict=True):
        if not variable.scalar:
            data |= _prefixed(variable.id, size=terms[name].X.shape[1], X=_whole(terms[name].X.values))
        normal = {j + 1: prior for j, prior in enumerate(layout.fixed_priors[name]) if isinstance(prior, Normal)}
        if variable.normal == "some":
            data |= _prefixed(variable.id, normals=len(normal), normal=list(normal))
        if variable.normal:
            means, sds = np.array([(prior.mean, prior.sd) for prior in normal.values()], dtype=float).T
            data |= _prefixed(variable.id, prior_mean=means, prior_sd=sds)
    for block, view in zip(regression.blocks, layout.blocks, strict=True):
        term = terms[block.name]
        X = term.X.values
        if term.groups is not None:
            data |= _prefixed(view.id, level=term.groups.codes + 1)
            data |= _prefixed(view.id, X=X if block.width > 1 else X[:, 0]) if view.slopes else {}
        elif view.sparse:
            data |= _prefixed(view.id, stored=X.nnz, values=X.data, columns=X.indices + 1, starts=X.indptr + 1)
        else:
            data |= _prefixed(view.id, X=_whole(X))
    return data


def _whole(X: Any) -> Array:
    return dense(Columns([Part(X)], X.shape[0]).whole())


def plain_data(layout: Layout, start: Start) -> Data:
    """The data of the marginal program in its plain form."""
    by_level = layout.first_step[0]
    regression = layout.regression
    pairs = zip(regression.blocks, layout.blocks, strict=True)
    columns = regression.fixed.count + sum(block.width * block.count for block, view in pairs if view != by_level)
    what = f"The plain marginal program's table of {regression.n:,} rows by {columns:,} columns"
    require_memory(JSON_DOUBLES * regression.n * columns, what, "Use the full program.")
    noise = paired_noise(layout.posterior) if layout.noise["correlation"] else full_noise(layout.posterior)
    return _user_rows(layout, start) | noise


def full_data(layout: Layout, start: Start, centered: bool | None) -> Data:
    """The data of the program that has every coefficient as a parameter."""
    regression = layout.regression
    matrices = [layout.posterior.resolved.terms[block.position].X.values for block in regression.blocks]
    cells = regression.n * regression.fixed.count + sum(X.nnz if sparse.issparse(X) else X.size for X in matrices)
    require_memory(JSON_DOUBLES * cells, "The full program's data", "Use the marginal program or model.fit().")
    data = _user_rows(layout, start) | full_noise(layout.posterior)
    for i, view in enumerate(layout.blocks):
        sd = start.scales.sds[i][0]
        # Where a template scales the coefficients, most are shrunk far more than the normal model's mode shows.
        is_related = view == layout.related
        centred = (start.is_centred(i) and not (view.scaled or is_related)) if centered is None else centered
        data |= _prefixed(view.id, centered=int(centred), unit=sd if view.width > 1 else sd[0])
        if is_related:
            data |= _prefixed(view.id, conditional=int(centered is None), **conditional_data(start, i))
    return data
