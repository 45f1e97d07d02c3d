"""The Stan text that a term or a noise structure brings with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, eq=False)
class StanFunction:
    """It is called with its owner's parameters, in the order of their declaration, and then with the data.

    A parameter is a `real`, or a `vector` if it has several labels. Floats in the data are a `real`, a `vector` or a
    `matrix`, and whole numbers are an `int` or an `array` of them. The programs declare all of these.
    """

    name: str
    """It ends in an underscore, as the programs' own names do."""
    text: str
    """Its definition, after those of any functions that it calls. It holds nothing that a user wrote."""
    data: Mapping[str, Any] = field(default_factory=dict)
