"""What controllers raise and warn of."""

from ..sets import SetpointGymError


class OutsideDomainError(SetpointGymError, ValueError):
    """The controller's problem has no solution from this state."""


class OutsideDomainWarning(UserWarning):
    """With `on_infeasible="recover"`: an input was returned that carries no guarantee."""
