"""The templates that come with the package, in stan_templates/ready/, and what each needs of a model and its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from marginalstan.errors import InputError, listing
from marginalstan.inputs import Inputs
from marginalstan.spec.matrix import row_values

READY = ("student_t", "horseshoe", "lasso", "censored", "box_cox")


def check_model(name: str | None, inputs: Inputs) -> None:
    if name == "box_cox" and (inputs.y <= 0).any():
        raise InputError(
            f"The template box_cox needs a positive outcome, but {inputs.outcome} is 0 or less in the rows "
            f"{listing(inputs.rows[inputs.y <= 0])}. Add a constant to it."
        )


def checked_data(name: str | None, inputs: Inputs, extra_data: Mapping[str, Any]) -> Mapping[str, Any]:
    """The template's data, with any that has a value for each row matched to the fitted rows."""
    if name != "censored":
        return extra_data
    meaning = "1 where the true value is above the recorded one, -1 where it is below, and 0 where it was seen"
    if "censored" not in extra_data:
        raise InputError(f"The template censored needs extra_data={{'censored': ...}}, with {meaning}.")
    sides = row_values(inputs.row_index.aligned(extra_data["censored"], "censored"), len(inputs.y), "censored")
    if not np.isin(sides, (-1, 0, 1)).all():
        raise InputError(f"censored must hold {meaning}, not {listing(np.setdiff1d(sides, (-1, 0, 1)))}.")
    if sides.all() or not sides.any():
        raise InputError(f"The template censored needs some rows that were seen, and some that were not: {meaning}.")
    return {**extra_data, "censored": sides.astype(int)}
