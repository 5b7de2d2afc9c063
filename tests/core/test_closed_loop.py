"""The closed loop, on counters that end at known steps."""

import numpy as np

from setpoint_gym._core.closed_loop import ClosedLoop


class Countdowns:
    def __init__(self, *starts):
        self.left = np.array(starts)

    def start(self):
        return self.left

    def advance(self, actions, running):
        assert len(running)
        self.left[running] -= actions
        return self.left, running[self.left[running] == 0]


def fails_at_seven(left, running):
    return 1, {episode: "seven" for episode in running.tolist() if left[episode] == 7}


def test_each_episode_runs_until_it_ends_or_fails_or_time_is_up():
    episodes = Countdowns(2, 9, 20, 7)
    loop = ClosedLoop(episodes, fails_at_seven, 4)
    running = [(step, loop.running.tolist()) for step in loop.steps(4)]
    assert running == [(0, [0, 1, 2]), (1, [1, 2]), (2, [2]), (3, [2])]
    assert episodes.left.tolist() == [0, 7, 16, 7]
    assert loop.faults == {1: "seven", 3: "seven"}


def test_it_stops_with_its_last_episode():
    assert list(ClosedLoop(Countdowns(3), fails_at_seven).steps(100)) == [0, 1, 2]
    assert list(ClosedLoop(Countdowns(8), fails_at_seven).steps(100)) == [0]
