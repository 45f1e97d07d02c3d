"""`Fit.loo`: which way of leaving out suits a fit, and the result in ArviZ's form."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from marginalstan.inference.result import Result
from marginalstan.results import arviz_layer, group_loo, loo, templated, templated_loo
from marginalstan.results.groups import by_draw, unique_rows

if TYPE_CHECKING:
    from arviz import ELPDData


def cross_validate(result: Result, group: str | ArrayLike | None) -> "ELPDData":
    inputs = result.posterior.inputs
    if group is None:
        leave_one_out = templated_loo.leave_one_out if result.report.changes else loo.leave_one_out
        held_out, fitted, efficiency = leave_one_out(result)
        coords = {"row": unique_rows(inputs)}
    else:
        templated.require_unchanged(result, "Leaving out groups", "Refit without one, and use log_predictive.")
        groups = group_loo.held_out_groups(inputs, group)
        held_out, fitted, efficiency = group_loo.leave_groups_out(result, groups)
        coords = {"group": groups.levels}
    return arviz_layer.loo(by_draw(held_out, coords), fitted, efficiency)
