"""An error about particular rows, raised where only their positions are known."""

from collections.abc import Callable

from marginalstan.errors import InputError

RowNamer = Callable[[int], str]


class RowError(InputError):
    """It counts rows from 0. A caller that knows their labels, or their lines in a file, words it again."""

    def __init__(self, wording: Callable[[RowNamer], str]) -> None:
        super().__init__(wording(lambda i: f"row {i} (counting from 0)"))
        self._wording = wording

    def reworded(self, place: RowNamer) -> InputError:
        return InputError(self._wording(place))

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)
