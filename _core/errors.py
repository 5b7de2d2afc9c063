"""The package's exceptions. Each also subclasses the built-in that callers would expect."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class SetpointGymError(Exception):
    """Base of every error that this package raises on purpose."""


class InvalidArgumentError(SetpointGymError, ValueError):
    """An argument is malformed, or describes something that cannot exist."""


class UnknownArgumentError(InvalidArgumentError, TypeError):
    """A keyword that the function does not take."""


class NumericalError(SetpointGymError, ArithmeticError):
    """A computation failed its own verification, so its result was withheld."""


class BudgetError(SetpointGymError, RuntimeError):
    """A set computation would exceed its budget."""


class MissingExtraError(SetpointGymError, ImportError):
    """A feature needs an optional dependency that is not installed."""


class OutsideDomainError(SetpointGymError, ValueError):
    """The controller's problem has no solution from this state."""


class OutsideDomainWarning(UserWarning):
    """With `on_infeasible="recover"`: an input was returned that carries no guarantee."""


class SetpointWarning(UserWarning):
    """A controller will not reach its setpoint. Its `status` says where it is heading, and why."""


def warn_caller(warning: Warning) -> None:
    """Warn at the line of the user's code that called the package, however deep the call went."""
    package = __name__.partition(".")[0]
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Puts the name of a file or a key before the message of any of our errors."""
    try:
        yield
    except SetpointGymError as error:
        raise type(error)(f"{place}: {error}") from None
