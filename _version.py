"""The version of the package. The build and every record of results read it from here."""

from collections.abc import Iterable

__version__ = "0.2.0"


def versions(packages: Iterable[str]) -> dict[str, str]:
    """Ours, and those of some installed packages. Our own metadata may be of an older install."""
    from importlib import metadata  # it is slow to import, and registering needs none of it

    return {"setpoint-gym": __version__} | {name: metadata.version(name) for name in packages}
