"""The main steps of `bench`, in which every policy plays the same episodes of every environment."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from rich.console import Console

from ..._core.checks import Array
from ..._core.errors import SetpointGymError
from .._clairvoyant import witness_for
from .._policies import PolicyChoice, Source, seeded_generators
from .._rl import Agent
from .._scoring import (
    CRASH,
    TIMEOUT,
    EnvChoice,
    SavedModel,
    Score,
    Trace,
    describe,
    message_of,
    require_same_episode,
)
from .children import ChildLostError, Children, Job, run_here
from .chunks import Checkpoint, Chunk, cut_into_chunks
from .playing import allow_building, find_starts, lost_score, replay_episode
from .profile import Profile, coverage_states, profile
from .progress_bar import progress_bar
from .registration import Registration
from .workers import Workers


@dataclass
class Member:
    """The scores of one controller, or of one training seed of an agent, on one environment."""

    source: Source
    training: dict[str, Any] | None = None
    """The settings with which an agent was trained."""
    remark: str | None = None
    """A note on a user's saved RL model, which the report shows."""
    scores: list[Score] = field(default_factory=list)
    edge_scores: list[Score] = field(default_factory=list)


@dataclass
class Entry:
    """One policy's results on one environment. An agent has a member for each training seed."""

    policy: PolicyChoice
    members: list[Member]
    profile: Profile
    worst: "Worst | None" = None


class Worst(NamedTuple):
    """A policy's worst episode: its number, its score, and the result of playing it again."""

    episode: int
    score: Score
    replay: tuple[Score, Trace]


@dataclass
class EnvRun:
    """The seeds of the episodes to play on one environment, and the results that `bench` adds."""

    choice: EnvChoice
    seeds: range
    timeout: float | None = None
    """The time limit for one episode, in seconds."""
    edge_seeds: range = range(0)
    """The seeds of the further episodes that begin near the edge of the recoverable set."""
    registration: Registration | None = None
    """The user's own environment ID, if worker processes will need it."""
    edge_problem: str | None = None
    """Why the edge starts could not be found, if they could not."""
    entries: list[Entry] = field(default_factory=list)
    unavailable: dict[str, str] = field(default_factory=dict)
    """The label of each policy that could not be built, with the reason."""
    clairvoyant: list[Score] = field(default_factory=list)
    """Each episode's floor, or on a nonlinear plant the score of its best plan."""
    without_witness: set[int] = field(default_factory=set)
    """The indices into `edge_seeds` of the episodes that all policies failed, without a witness."""

    @property
    def floors(self) -> Array:
        """Each episode's floor. It is NaN on a nonlinear plant, and where it was not found."""
        return self._clairvoyant_scores(wanted=self.choice.task.dynamics is None)

    @property
    def best_plans(self) -> Array:
        """The Φ of each episode's best plan. It is NaN on a linear plant, or without a plan."""
        return self._clairvoyant_scores(wanted=self.choice.task.dynamics is not None)

    def _clairvoyant_scores(self, *, wanted: bool) -> Array:
        return np.array([score.phi if wanted else np.nan for score in self.clairvoyant])

    def chunks(self) -> Iterator[tuple[Chunk, list[Score]]]:
        """Yield each chunk of the run, together with the list to which its scores belong."""
        for entry in self.entries:
            pace = entry.profile.cost.mean_step or 0.0
            for member in entry.members:
                for at_edge, scores in ((False, member.scores), (True, member.edge_scores)):
                    for chunk in self._cut(member.source, at_edge):
                        yield replace(chunk, step_seconds=pace), scores
        if self.entries:
            for chunk in self._cut(None, at_edge=False):
                yield chunk, self.clairvoyant

    def find_the_edge(self) -> None:
        """Prepare the edge starts. If that fails, `bench` plays only the ordinary starts."""
        try:
            if self.edge_seeds:
                find_starts(self.choice.at_the_edge(), self.edge_seeds)
        except SetpointGymError as error:
            self.edge_seeds, self.edge_problem = range(0), message_of(error)

    def _cut(self, source: Source | None, at_edge: bool) -> list[Chunk]:
        seeds = self.edge_seeds if at_edge else self.seeds
        chunks = cut_into_chunks(self.choice, source, seeds, self.timeout, at_edge)
        return [replace(chunk, registration=self.registration) for chunk in chunks]


def prepare(
    env_runs: Sequence[EnvRun], policies: Sequence[PolicyChoice], console: Console, *, apart: bool
) -> None:
    """Build and time each policy, and add an `Entry` for it to each of the `env_runs`.

    The timing happens locally, before any worker competes for the cores. With `apart`, a user's
    code runs in a child process.
    """
    total = len(env_runs) * len(policies)
    with progress_bar(console, total) as show, closing(Children()) as children:
        for env_run in env_runs:
            choice = env_run.choice
            seeds = env_run.seeds
            states = coverage_states(choice, seeds[0])
            env_run.find_the_edge()
            for policy in policies:
                show(f"timing {policy.label} on {choice.label}", 0)
                runs_user_code = any(source.runs_user_code for source in policy.sources)
                run = _in_child(children, env_run) if apart and runs_user_code else run_here
                try:
                    (found,) = run(_timed, policy, choice, seeds, states, env_run.timeout)
                except ChildLostError as lost:
                    untimed = Profile.lost(choice, seeds[0], lost_score(choice, lost))
                    found = Entry(policy, [Member(each) for each in policy.sources], untimed)
                if isinstance(found, Entry):
                    env_run.entries.append(found)
                else:
                    env_run.unavailable[policy.label] = found
                show(None, 1)


def score(
    env_runs: Sequence[EnvRun], workers: Workers, checkpoint: Checkpoint, console: Console
) -> None:
    """Let the workers play all chunks that are not yet saved in `checkpoint`.

    The scores and the floors are stored in `env_runs`.
    """
    work = [pair for env_run in env_runs for pair in env_run.chunks()]
    found: dict[int, list[Score]] = {}
    for position, (chunk, _) in enumerate(work):
        if stored := checkpoint.get(chunk):
            found[position] = stored
    total = sum(len(chunk.seeds) for chunk, _ in work)
    done = sum(map(len, found.values()))
    if done:
        console.print(f"Resuming: {done} of {total} episodes are already finished.")
    missing = {i: chunk for i, (chunk, _) in enumerate(work) if i not in found}
    with progress_bar(console, total) as show, closing(workers(missing)) as finished:
        show("episodes", done)
        for position, scores in finished:
            checkpoint.put(missing[position], scores)
            found[position] = scores
            show(None, len(scores))
    for position, (_, destination) in enumerate(work):
        destination.extend(found[position])


def find_witnesses(env_runs: Sequence[EnvRun], console: Console) -> None:
    """Look for a witness for each episode with an edge start that every policy failed.

    Under uncertainty, such an episode may be impossible to complete. Episodes without a witness are
    added to `EnvRun.without_witness`.
    """
    for env_run in env_runs:
        members = [member for entry in env_run.entries for member in entry.members]
        if env_run.choice.task.levels is None or not members:
            continue
        lost = [
            episode
            for episode in range(len(env_run.edge_seeds))
            if all(member.edge_scores[episode].failure for member in members)
        ]
        env = env_run.choice.at_the_edge().make()
        with progress_bar(console, len(lost)) as show:
            for episode in lost:
                if witness_for(env, env_run.edge_seeds[episode], None) is None:
                    env_run.without_witness.add(episode)
                show(f"edge episodes that every policy lost on {env_run.choice.label}", 1)


def replay_worst(env_runs: Sequence[EnvRun], *, apart: bool) -> None:
    """Play each policy's worst episode again, and record its steps for the HTML report.

    An episode that hung or crashed is not played again.
    """
    with closing(Children()) as children:
        for env_run in env_runs:
            for entry in env_run.entries:
                episode, worst, source = _worst_episode(entry)
                if worst.outcome in (TIMEOUT, CRASH):
                    continue
                run = _in_child(children, env_run) if apart and source.runs_user_code else run_here
                seed = env_run.seeds[episode]
                with suppress(ChildLostError):
                    (replay,) = run(replay_episode, env_run.choice, source, seed, env_run.timeout)
                    entry.worst = Worst(episode, worst, replay)


def _worst_episode(entry: Entry) -> tuple[int, Score, Source]:
    """Return the index and score of a policy's episode with the highest Φ, and who played it.

    The last result is the `Source` of the controller, or of the agent's training seed.
    """
    episodes = (
        (episode, found, member.source)
        for member in entry.members
        for episode, found in enumerate(member.scores)
    )
    return max(episodes, key=lambda candidate: candidate[1].phi)


def _in_child(children: Children, env_run: EnvRun) -> Callable[..., Iterator[Any]]:
    """Return a function that runs a job in a child process which knows the environment's ID."""
    return partial(children.run, _after_registering, env_run.registration)


def _after_registering(
    registration: Registration | None, job: Job, *arguments: Any
) -> Iterator[Any]:
    if registration is not None:
        registration.install()
    yield from job(*arguments)


def _timed(
    policy: PolicyChoice, choice: EnvChoice, seeds: range, states: Array, timeout: float | None
) -> Iterator[Entry | str]:
    """Build and time a policy. Yield an `Entry` without scores, or why it cannot be built."""
    expected = tuple(kind for source in policy.sources for kind in source.expected_errors)
    try:
        allow_building(timeout)
        members = [Member(source) for source in policy.members(choice)]
        makers = [member.source.maker(choice) for member in members]
        if members[0].source.wrappers:
            with members[0].source.environment(choice).to_play() as env:
                require_same_episode(env, choice.make(), seeds[0])
        if policy.is_rl or len(members) > 1:
            for member, maker in zip(members, makers, strict=True):
                with member.source.environment(choice).to_play() as env:
                    built = maker(env)
                member.training = built.settings if isinstance(built, Agent) else None
                member.remark = built.remark if isinstance(built, SavedModel) else None
        with seeded_generators(seeds[0]):
            played = members[0].source.environment(choice)
            first_profile = profile(makers[0], played, seeds, states, timeout)
        found: Entry | str = Entry(policy, members, first_profile)
    except expected as error:
        found = message_of(error) if isinstance(error, SetpointGymError) else describe(error)
    yield found
