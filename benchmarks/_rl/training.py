"""Runs a training in its folder: saves checkpoints, resumes, and keeps the best agent."""

import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..._core.errors import InvalidArgumentError
from ..._version import versions
from ...controllers._environment import read_env
from .._scoring import EnvChoice, plant_arrays, plant_difference
from .agents import AGENT_FILE, CHECKPOINT_FILE, make_agent, write_agent
from .archive import Arrays, Header, read_archive, reporting_damage, write_archive
from .curve import Point, best_of, draw_curve, mpc_score, validate, write_table
from .network import Network
from .recipe import Recipe

_PACKAGES = ("stable-baselines3", "torch", "numpy", "gymnasium")
"""The packages whose versions an agent's file records."""


class Training:
    """Trains one agent, and keeps its checkpoint, its learning curve and its file in a folder.

    The constructor checks the folder and reads an earlier state from it. Only `run` writes files.
    """

    def __init__(
        self, folder: Path, choice: EnvChoice, recipe: Recipe, asked: Header, *, resume: bool
    ) -> None:
        """`asked` holds the `agent`, its `seed`, and the `command` that repeats the training."""
        self.folder = folder
        self._choice = choice
        self._recipe = recipe
        self._env = choice.make()
        self._plant = read_env(self._env, "plant")
        settings = asked | {"environment": choice.record, "recipe": asdict(recipe)}
        # In JSON types, the settings can be compared with those that a file stores.
        self._settings = json.loads(json.dumps(settings))
        self._checkpoint = folder / CHECKPOINT_FILE
        self._best: Network | None = None
        self._state: Arrays = {}
        self.curve: list[Point] = []
        self.finished = False
        self._has_checkpoint = False
        self._inspect(resume)

    def run(self, report: Callable[[int], None]) -> None:
        """Train from the last checkpoint to the end, and write the agent that validated best.

        `report` is called from time to time with the number of steps trained so far.
        """
        from .learner import Learner

        recipe = self._recipe
        settings = self._settings
        begun_with = None if self._best is None else self._best.perception
        learner = Learner(self._choice, recipe, settings["seed"], settings["agent"], begun_with)
        if self.curve:
            with reporting_damage(self._checkpoint):
                learner.restore(self._state, self.curve[-1].steps)
            self._state = {}
        elif not self._has_checkpoint:
            self.folder.mkdir(parents=True, exist_ok=True)
            # If two trainings start in this folder at the same time, one of them fails here.
            self._checkpoint.touch(exist_ok=False)
        for index in range(len(self.curve), len(recipe.round_ends)):
            violations = learner.train_round(index, report)
            if self.curve:
                violations += self.curve[-1].training_violations
            network = learner.network()
            agent = make_agent(network, settings, self._env)
            phi, rate, survival = validate(agent, self._choice, recipe.validation_episodes)
            self.curve.append(Point(recipe.round_ends[index], phi, rate, violations, survival))
            if best_of(self.curve) is self.curve[-1]:
                self._best = network
            self._save(learner.state())
            write_table(self.folder / "curve.csv", self.curve)
            report(recipe.round_ends[index])
        self._finish()

    def _save(self, state: Arrays) -> None:
        """Write the checkpoint, with the best network so far and the learner's state."""
        assert self._best is not None
        shape, best = self._best.pack()
        header = {"settings": self._settings | {"curve": self.curve}, "network": shape}
        write_archive(
            self._checkpoint, "checkpoint", header, best | plant_arrays(self._plant) | state
        )

    def _finish(self) -> None:
        """Write the learning curve and the best agent, and delete the checkpoint."""
        assert self._best is not None
        title = f"{self._settings['agent']} on {self._choice.label}, seed {self._settings['seed']}"
        write_table(self.folder / "curve.csv", self.curve)
        rival = mpc_score(self._choice, self._recipe.validation_episodes)
        draw_curve(self.folder / "curve.png", self.curve, title, rival)
        results = {
            "curve": self.curve,
            "kept": best_of(self.curve)._asdict(),
            "training_violations": self.curve[-1].training_violations,
            "versions": versions(_PACKAGES),
        }
        write_agent(self.folder / AGENT_FILE, self._best, self._settings | results, self._plant)
        self._checkpoint.unlink()
        self.finished = True

    def _inspect(self, resume: bool) -> None:
        """Check that the folder can be used, and read the earlier training if it is resumed."""
        folder = self.folder
        agent_file = folder / AGENT_FILE
        if folder.exists() and not folder.is_dir():
            raise InvalidArgumentError(f"--out must be a folder, and {folder} is a file")
        self.finished = agent_file.exists()
        self._has_checkpoint = self._checkpoint.exists()
        if not (self.finished or self._has_checkpoint):
            if folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
                raise InvalidArgumentError(f"{folder} holds other files; choose another --out")
        elif not resume:
            raise InvalidArgumentError(
                f"{folder} already holds a trained agent; choose another --out"
                if self.finished
                else f"{folder} holds an unfinished training; add --resume or choose another --out"
            )
        elif self.finished:
            self._read(agent_file, "agent")
        elif self._checkpoint.stat().st_size:  # the file is empty until the first round ends
            self._read(self._checkpoint, "checkpoint")

    def _read(self, path: Path, kind: str) -> None:
        """Read an agent or a checkpoint. It must come from a training with the same settings."""
        header, self._state = read_archive(path, kind)
        plant = self._plant
        with reporting_damage(path):
            differences = _differences(header["settings"], self._settings)
            if not differences and (part := plant_difference(self._state, plant)):
                differences = [f"another plant (its {part} differs)"]
            if differences:
                raise InvalidArgumentError(
                    f"{path} comes from a training with {', '.join(differences)}; repeat its "
                    "settings or choose another --out"
                )
            self.curve = [
                Point(int(steps), float(phi), float(rate), int(violations), *map(_share, more))
                for steps, phi, rate, violations, *more in header["settings"]["curve"]
            ]
            ends = self._recipe.round_ends[: max(1, len(self.curve))]
            if [point.steps for point in self.curve] != ends:
                raise ValueError("its rounds do not match its settings")
            self._best = Network.unpack(header["network"], self._state, plant)


def _share(value: Any) -> float | None:
    return None if value is None else float(value)


def _differences(stored: Header, wanted: dict[str, Any]) -> list[str]:
    """Return phrases that say how the stored settings differ from the wanted settings.

    Differences of the hyperparameters, under the key "recipe", are listed only if the agent, the
    seed and the environment are equal.
    """
    found = [
        f"{key} {stored[key]} (not {wanted[key]})"
        for key in ("agent", "seed")
        if stored[key] != wanted[key]
    ]
    if stored["environment"] != wanted["environment"]:
        found.append(f"other environment flags (its command was `{stored['command']}`)")
    recipe = {"history": 0} | stored["recipe"]  # a file of version 1 may have no `history`
    return found or [
        f"{key}={recipe.get(key)} (not {value})"
        for key, value in wanted["recipe"].items()
        if recipe.get(key) != value
    ]
