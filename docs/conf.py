"""Sphinx settings. The API reference comes from the installed package, not from this checkout."""

import argparse
import inspect
import re
from importlib import import_module
from pkgutil import resolve_name
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

from setpoint_gym import __version__, benchmarks, controllers, envs, sets

project = "setpoint-gym"
release = __version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3  # links to sections work as they do on GitHub

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["style"]
html_css_files = ["wide.css"]
smartquotes_action = "qe"  # the two hyphens of a flag must not become a dash

autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    # Inherited members are shown, except those of these classes.
    "inherited-members": (
        "Env, Wrapper, VectorEnv, VectorWrapper, Sequence, tuple, BaseException, ImportError"
    ),
}
autodoc_member_order = "groupwise"
autodoc_mock_imports = ["stable_baselines3", "torch"]  # so the build needs no extra `rl`
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_use_ivar = True

# automodule silently skips names that a module's `__getattr__` serves, so load them first.
for module in (benchmarks, controllers, envs, sets):
    vars(module).update({name: getattr(module, name) for name in module.__all__})


def own_signature(app: Sphinx, kind: str, name: str, member: Any, *_: Any) -> Any:
    """The arguments of a class whose mocked base would hide them."""
    if kind != "class" or not hasattr(member, "__sphinx_mock__"):
        return None
    signature = inspect.signature(member.__init__)
    without_self = signature.replace(parameters=list(signature.parameters.values())[1:])
    return stringify_signature(without_self, show_annotation=False), None


def without_private_arguments(
    app: Sphinx, kind: str, name: str, member: Any, options: Any, signature: str | None, *_: Any
) -> Any:
    """The signature of a dataclass without its last fields, if those are private."""
    if kind == "class" and signature and ", _" in signature:
        return signature.partition(", _")[0] + ")", None
    return None


def drop_foreign_docstring(
    app: Sphinx, kind: str, name: str, member: Any, options: Any, lines: list[str]
) -> None:
    """An override without a docstring inherits one from this package, but not from Gymnasium."""
    if kind not in ("method", "property", "attribute"):
        return
    owner, _, attribute = name.rpartition(".")
    for base in resolve_name(owner).__mro__:
        if attribute in vars(base):
            if not base.__module__.startswith("setpoint_gym"):
                lines.clear()
            if kind == "attribute" or vars(base)[attribute].__doc__:
                return


def flags_of(command: str) -> str:
    """Return a definition list with the flags of a command, as its parser states them."""
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"setpoint_gym.benchmarks._cli.{command}").add_arguments(parser)
    formatter = argparse.HelpFormatter(command)
    entries = []
    for action in parser._actions:
        if action.help != argparse.SUPPRESS:
            meaning = formatter._expand_help(action) if action.help else ""
            as_text = re.sub(r"([\\*_<>\[\]])", r"\\\1", meaning)
            entries.append(f"`{formatter._format_action_invocation(action)}`\n: {as_text}")
    return "\n\n".join(entries)


def insert_flags(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = re.sub(r"<!-- flags of (\w+) -->", lambda found: flags_of(found[1]), source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", insert_flags)
    app.connect("autodoc-process-docstring", drop_foreign_docstring, priority=100)
    app.connect("autodoc-process-signature", own_signature)
    app.connect("autodoc-process-signature", without_private_arguments)
