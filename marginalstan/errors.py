"""The package's exceptions and warnings."""

import difflib
import functools
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_INSIDE = (str(Path(__file__).parent), functools.__file__)  # a cached property is called from there


MOST_LISTED = 8
"""The most rows, labels or columns that a message names. It is our convention, which keeps one to a few lines."""
MOST_CHOICES = 40
"""The same limit for a list of the valid choices. It is longer, since the user has to pick from it."""


class InputError(ValueError):
    """The data, model or arguments cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import marginalstan as ms
    >>> try:
    ...     ms.HalfNormal(-1)
    ... except ms.InputError as error:
    ...     print(error)
    HalfNormal: scale must be a positive, finite number, not -1.
    """


class EngineError(RuntimeError):
    """Stan could not be built or run.

    Examples
    --------
    >>> import marginalstan as ms
    >>> model = ms.Model.from_formula("Reaction ~ Days + (1 | Subject)", "examples/sleepstudy.csv")
    >>> try:
    ...     fit = model.sample()
    ... except ms.EngineError:
    ...     fit = model.fit()  # needs no Stan
    """


class DataWarning(UserWarning):
    """The input was usable, but may not mean what was intended.

    Examples
    --------
    >>> import warnings, marginalstan as ms
    >>> warnings.simplefilter("error", ms.DataWarning)  # stop, rather than drop incomplete rows
    """


class AccuracyWarning(UserWarning):
    """A result may be less accurate than was asked for.

    Examples
    --------
    >>> import warnings, marginalstan as ms
    >>> warnings.simplefilter("error", ms.AccuracyWarning)  # stop at a doubtful result
    """


class SamplingWarning(AccuracyWarning):
    """The sampler's diagnostics cast doubt on its draws. The fit's `problems` keeps the message.

    Examples
    --------
    >>> import warnings, marginalstan as ms
    >>> warnings.simplefilter("ignore", ms.SamplingWarning)  # in a loop that checks each fit's problems
    """


_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[Warning]]:
    """Keep the package's warnings in a list and show none. Unlike `warnings.catch_warnings`, it is safe in threads."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line of the call stack that lies outside this package."""
    if (collected := _collected.get()) is not None:
        collected.append(category(message))
        return
    level = 1
    frame = sys._getframe()  # noqa: SLF001
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_INSIDE):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def nearest(name: object, choices: Iterable[object]) -> str:
    """A sentence that suggests the closest choice, with a leading space, or nothing."""
    spelled = {str(choice).casefold(): str(choice) for choice in choices}
    # By our convention, a suggestion must share half of its letters with the name. A wrong one does no harm.
    close = difflib.get_close_matches(str(name).casefold(), spelled, n=1, cutoff=0.5)
    return f" Did you mean {spelled[close[0]]!r}?" if close else ""


def listing(items: Iterable[object], most: int = MOST_LISTED) -> str:
    """Quote the first few items and count the rest."""
    quoted = [repr(str(item)) for item in items]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")
