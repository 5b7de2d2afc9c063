"""Turns the `--policy` arguments into descriptions from which any worker can build the policies."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from ... import controllers
from ..._core.errors import InvalidArgumentError, SetpointGymError
from ..._core.text import printable
from ...controllers import Controller
from ...controllers._feedforward import Feedforward
from ...controllers._offset_free import LQI, PID
from .._rl import AGENT_FILE, AGENT_NAMES, load_agent, read_agent, read_archive, shipped_seeds
from .._scoring import EnvChoice, SavedModel, is_model, model_files
from .factories import NamedWrapper, call_factory, digest_of, load_factory
from .tuned import tuned_tracking

_CONTROLLERS: dict[str, Callable[..., Controller]] = {
    "layered": controllers.LayeredMPC.from_env,
    "agile": controllers.AgileMPC.from_env,
    "tube": controllers.TubeMPC.from_env,
    "mpct": controllers.TrackingMPC.from_env,
    "mpct-long": partial(controllers.TrackingMPC.from_env, horizon=None),
    "mpct-tuned": tuned_tracking,
    "contractive": controllers.ContractiveMPC.from_env,
    "lqr": controllers.LQR.from_env,
    "feedforward": Feedforward.from_env,
    "offset-free": controllers.OffsetFreeMPC.from_env,
    "lqi": LQI.from_env,
    "pid": PID.from_env,
    "nmpc": controllers.NonlinearMPC.from_env,
}
"""For each controller's name, the function that builds the controller for an environment."""

POLICY_NAMES = (*_CONTROLLERS, *AGENT_NAMES)

Kind = Literal["controller", "shipped", "trained", "factory", "model"]
"""Where a policy can come from.

The kinds are a controller of the package, an agent that ships with the package, an agent from
`setpoint-gym train`, a user's function that returns a policy, and a saved model of
Stable-Baselines3.
"""


@dataclass(frozen=True)
class Source:
    """Says how to build one policy: from a built-in name, a file, or a function of the user's."""

    kind: Kind
    text: str
    """The name of a built-in policy, the path of an agent or a model, or `module:factory`."""
    seed: int = 0
    """The training seed of a shipped agent."""
    folder: str = ""
    """The folder in which a relative path starts, and in which a module is looked for first."""
    digest: str = ""
    """A hash of the user's files, so that episodes of different versions are never mixed."""
    wrappers: tuple[NamedWrapper, ...] = ()

    @property
    def runs_user_code(self) -> bool:
        """Whether the policy runs code from outside this package."""
        return self.kind in ("factory", "model")

    @property
    def expected_errors(self) -> tuple[type[BaseException], ...]:
        """The exceptions that building the policy may raise.

        Any other exception is a bug in this package, and must not be caught.
        """
        return (Exception, SystemExit) if self.runs_user_code else (SetpointGymError,)

    def environment(self, choice: EnvChoice) -> EnvChoice:
        """Return the description of the environment, with this policy's wrappers added."""
        return replace(choice, wrappers=self.wrappers) if self.wrappers else choice

    def maker(self, choice: EnvChoice) -> Callable[[Any], Any]:
        """Return a function that builds a new policy for an environment.

        A user's module is imported when `maker` is called, and not when the policy is built. An
        error is raised if the user's files have changed since the benchmark began.
        """
        if self.kind == "controller":
            build = _CONTROLLERS[self.text]
            return partial(build, choice) if build is tuned_tracking else build
        if self.kind == "shipped":
            return lambda env: load_agent(self.text, choice.env_id, self.seed, env=env)
        if self.kind == "trained":
            digest = digest_of([_agent_file(self.text, self.folder)])
            maker: Callable[[Any], Any] = partial(read_agent, Path(self.folder, self.text))
        elif self.kind == "model":
            path = Path(self.folder, self.text)
            digest = digest_of(model_files(path))
            maker = partial(SavedModel, path, batched=not self.wrappers)
        else:
            factory = load_factory(self.text, self.folder)
            digest = factory.digest
            maker = partial(call_factory, factory.make)
        if digest != self.digest:
            raise InvalidArgumentError(f"{self.text} is not the file that the run began with")
        return maker


@dataclass(frozen=True)
class PolicyChoice:
    """The policy behind one row of the table of `bench`.

    If there are several `sources`, they are agents that one method trained with different seeds.
    """

    label: str
    sources: tuple[Source, ...]
    named: bool = True
    """Whether the user asked for this policy by name. Otherwise it runs by default."""

    @property
    def is_rl(self) -> bool:
        return all(source.kind in ("shipped", "trained", "model") for source in self.sources)

    @property
    def is_model_based(self) -> bool:
        """Whether the policy is one of the package's controllers."""
        return self.sources[0].kind == "controller"

    def members(self, choice: EnvChoice) -> tuple[Source, ...]:
        """Return a `Source` for each policy to play. A shipped agent has one per training seed."""
        first = self.sources[0]
        if first.kind != "shipped":
            return self.sources
        if not (seeds := shipped_seeds(first.text, choice.env_id)):
            others = any(shipped_seeds(name, choice.env_id) for name in AGENT_NAMES)
            which = "such agent" if others else "agent"
            raise InvalidArgumentError(
                f"no {which} is shipped for this environment; `setpoint-gym train` makes one"
            )
        return tuple(replace(first, seed=seed) for seed in seeds)


def chosen_policies(
    texts: Sequence[str],
    choices: Sequence[EnvChoice],
    wrappers: Sequence[str] = (),
    usual: Sequence[str] = (),
) -> list[PolicyChoice]:
    """Return the built-in policies to score, followed by the user's own policies.

    `texts` are the `--policy` arguments. If they name no built-in policy, the policies in `usual`
    are taken, or else all that suit one of the environments. `wrappers` apply to the user's
    factories and models. A user's policy replaces a built-in policy with the same label, unless
    `texts` names that built-in policy too, which is an error.
    """
    folder = str(Path.cwd())  # read now, because a user's module may change the working folder
    texts = list(dict.fromkeys(texts))
    named = [text for text in texts if text in POLICY_NAMES]
    own = _own_policies([text for text in texts if text not in named], wrappers, folder)
    labels = {policy.label.strip() for policy in own}
    for name in named:
        if name in labels:
            raise InvalidArgumentError(
                f"--policy names our {name} and labels one of yours {name}; choose another label"
            )
        if Path(folder, name, AGENT_FILE).is_file():
            warnings.warn(f"--policy {name} is ours; for your folder write ./{name}", stacklevel=2)
    wanted = named or usual
    if not wanted:
        wanted = [name for name in POLICY_NAMES if any(_suits(name, each) for each in choices)]
    names = [name for name in wanted if name not in labels]
    sources = [Source("shipped" if name in AGENT_NAMES else "controller", name) for name in names]
    return [PolicyChoice(source.text, (source,), bool(named)) for source in sources] + own


def _own_policies(texts: Sequence[str], wrappers: Sequence[str], folder: str) -> list[PolicyChoice]:
    """Return the user's policies. Arguments with the same label form one row of the table."""
    groups: dict[str, list[Source]] = {}
    named_wrappers = tuple(NamedWrapper.of(text, folder) for text in wrappers)
    for text in texts:
        label, source = _parsed(text, folder)
        group = groups.setdefault(label, [])
        if source.kind != "factory" and source.digest in [each.digest for each in group]:
            raise InvalidArgumentError(
                f"--policy {text} repeats an agent of {label}, which would narrow its interval"
            )
        group.append(replace(source, wrappers=named_wrappers) if source.runs_user_code else source)
    if named_wrappers and not any(source.wrappers for group in groups.values() for source in group):
        raise InvalidArgumentError(
            "--wrapper is for a factory or a model of yours; add its --policy"
        )
    return [PolicyChoice(label, tuple(group)) for label, group in groups.items()]


def _suits(name: str, choice: EnvChoice) -> bool:
    """Return whether the built-in policy with this name runs by default on an environment."""
    task = choice.task
    if name == "residual":
        return bool(shipped_seeds(name, choice.env_id))
    if name == "nmpc":
        return task.dynamics is not None
    if name in ("offset-free", "lqi", "pid"):
        return task.levels is not None
    if name == "tube":
        return task.levels is not None or task.disturbance is not None
    return True


def _parsed(text: str, folder: str) -> tuple[str, Source]:
    """Return the label and the source of a `--policy` argument, which may begin with `LABEL=`."""
    label = where = text
    if "=" in text and not _exists(text, folder):
        label, _, where = text.partition("=")
        if not label.strip():
            raise InvalidArgumentError(f"--policy {text} needs a label that is not empty")
    if _exists(where, folder):
        if where.endswith(".py"):
            raise InvalidArgumentError(f"name the factory in the file too: --policy {where}:make")
        if is_model(Path(folder, where)):
            digest = digest_of(model_files(Path(folder, where)))
            return printable(label), Source("model", where, 0, folder, digest)
        digest = digest_of([_agent_file(where, folder)])
        return printable(label), Source("trained", where, 0, folder, digest)
    module, _, factory = where.rpartition(":")
    if module and all(part.isidentifier() for part in factory.split(".")):
        digest = load_factory(where, folder).digest
        return printable(label), Source("factory", where, 0, folder, digest)
    if where.endswith((".zip", ".npz")):
        raise InvalidArgumentError(f"the policy's file does not exist: {Path(folder, where)}")
    raise InvalidArgumentError(
        f"unknown policy {where!r}; choose from {', '.join(POLICY_NAMES)}, or give "
        "module:factory, a Stable-Baselines3 model.zip or the output of `setpoint-gym train`"
    )


def _exists(text: str, folder: str) -> bool:
    try:
        return bool(text) and Path(folder, text).exists()
    except OSError:  # such as a name that is too long
        return False


def _agent_file(text: str, folder: str) -> Path:
    """Return the agent file that a path names, after checking that the file can be read."""
    file = Path(folder, text)
    if file.is_dir():
        file = file / AGENT_FILE
    read_archive(file, "agent")
    return file
