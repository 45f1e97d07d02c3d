"""The call of a Stan function that a term or a noise structure brings, and the data that it needs."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from marginalstan.spec.stan_function import StanFunction


@dataclass(frozen=True, eq=False)
class StanCall:
    """A Stan function with its arguments: first the parameters, and then the data that the function brings."""

    function: StanFunction
    owner: str
    """The names of the data start with this and two underscores, which no other name holds."""
    parameters: Sequence[str]
    """As Stan expressions."""

    @property
    def definition(self) -> str:
        return textwrap.indent(textwrap.dedent(self.function.text).strip("\n"), "  ")

    def _arrays(self) -> dict[str, Any]:
        return {f"{self.owner}__{name}_": np.asarray(values) for name, values in self.function.data.items()}

    @property
    def expression(self) -> str:
        return f"{self.function.name}({', '.join([*self.parameters, *self._arrays()])})"

    @property
    def declarations(self) -> list[str]:
        lines = []
        for name, values in self._arrays().items():
            is_whole = values.dtype.kind in "iu"
            if not values.ndim:
                lines.append(f"{'int' if is_whole else 'real'} {name};")
                continue
            sizes = ", ".join(f"{name}shape_[{axis}]" for axis in range(1, values.ndim + 1))
            kind = f"array[{sizes}] int" if is_whole else f"{('vector', 'matrix')[values.ndim - 1]}[{sizes}]"
            lines += [f"array[{values.ndim}] int {name}shape_;", f"{kind} {name};"]
        return lines

    @property
    def data(self) -> dict[str, Any]:
        data: dict[str, Any] = {}
        for name, values in self._arrays().items():
            data |= {name: values, f"{name}shape_": list(values.shape)} if values.ndim else {name: values.item()}
        return data
