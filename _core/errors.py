"""The package's errors and warnings. Each specific error also subclasses a fitting built-in."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class SetpointGymError(Exception):
    """The base class of the errors that this package defines."""


class InvalidArgumentError(SetpointGymError, ValueError):
    """An argument is malformed, or describes something that cannot exist."""


class UnknownArgumentError(InvalidArgumentError, TypeError):
    """A function was given a keyword argument that it does not take."""


class NumericalError(SetpointGymError, ArithmeticError):
    """A numerical computation failed, or its result did not pass verification."""


class BudgetError(SetpointGymError, RuntimeError):
    """A set computation would exceed a limit on its size or on its processor time."""


class MissingExtraError(SetpointGymError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class OutsideDomainError(SetpointGymError, ValueError):
    """The controller's optimisation problem has no solution from the given state."""


class OutsideDomainWarning(UserWarning):
    """The state is outside the controller's domain, so the returned input has no guarantee.

    A controller with `on_infeasible="recover"` gives this warning in place of `OutsideDomainError`.
    """


class SetpointWarning(UserWarning):
    """A controller will not reach its setpoint. The controller's `status` gives the reason."""


def warn_caller(warning: Warning) -> None:
    """Issue a warning that points at the line of the user's code that called this package."""
    # A context manager of this package is entered through a frame of `contextlib`.
    skipped = __name__.partition(".")[0], "contextlib"
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in skipped:
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def prefix_errors(place: object) -> Iterator[None]:
    """Put `place`, such as a file name or a key, before the message of any `SetpointGymError`."""
    try:
        yield
    except SetpointGymError as error:
        raise type(error)(f"{place}: {error}") from None
