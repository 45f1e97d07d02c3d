"""An error about particular rows, raised where only their positions are known."""

from collections.abc import Callable

from marginalstan.errors import InputError

Place = Callable[[int], str]
"""What a message calls the row at a position."""


def by_position(i: int) -> str:
    return f"row {i} (counting from 0)"


class RowError(InputError):
    """It counts rows from 0. A caller that knows their labels, or their lines in a file, words it again."""

    def __init__(self, wording: Callable[[Place], str]) -> None:
        super().__init__(wording(by_position))
        self._wording = wording

    def reworded(self, place: Place) -> InputError:
        return InputError(self._wording(place))

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)
