"""The names, units and time with which a frame is labelled."""

import numpy as np
import pytest
from env_helpers import make
from helpers import box
from problem_helpers import saved
from scipy.signal import StateSpace

from setpoint_gym.sets import Plant


def figure_after_two_steps(plant):
    env = make("Linear", plant=plant, render_mode="rgb_array", episode_steps=10, horizon=3)
    env.reset(seed=0)
    for _ in range(2):
        env.step(np.zeros(1))
    assert env.render().shape == (480, 640, 3)
    return env.unwrapped._renderer._scene.figure


@pytest.mark.parametrize(
    ("build", "label", "period"),
    [
        (lambda *sets: Plant(0.5, 1, *sets), "step", 1),
        (lambda *sets: Plant.from_continuous(-1, 1, 0.5, *sets), "time", 0.5),
        (lambda *sets: Plant.from_state_space(StateSpace(-1, 1, 1, 0), *sets, dt=2), "time", 2),
        (lambda *sets: Plant.from_state_space(StateSpace(0.5, 1, 1, 0, dt=3), *sets), "time", 3),
    ],
)
def test_the_axis_is_time_if_the_plant_has_a_period(build, label, period):
    axes = figure_after_two_steps(build(box(1), box(1))).axes[-1]
    assert (axes.get_xlabel(), axes.get_xlim()) == (label, (0, 10 * period))
    assert axes.lines[-1].get_xdata() == pytest.approx(period * np.arange(3))


def test_the_state_plane_has_the_names_and_the_time_of_a_file(tmp_path):
    keys = {"A": [[-1, 0], [1, -1]], "B": [1, 0], "continuous": True, "dt": 2, "time_unit": "s"}
    keys |= {"x_min": -1, "x_max": 1, "u_min": -1, "u_max": 1}
    keys |= {"x_names": ["upper", "lower"], "x_units": ["m", "$"], "version": 1}
    figure = figure_after_two_steps(Plant.from_file(saved(tmp_path, keys)))
    plane, inputs = figure.axes
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("upper [m]", r"lower [\$]")
    assert inputs.get_xlabel() == "time [s]"
    assert figure.get_suptitle() == "step 2, time 4 s"


def test_only_what_is_tracked_is_drawn_with_a_setpoint():
    keys = {"A": [[0.5, 0], [0.5, 0.5]], "B": [1, 0], "C": [0, 1], "u_min": -1, "u_max": 1}
    figure = figure_after_two_steps(Plant.from_problem(**keys, x_names=["upper", "lower"]))
    drawn = {
        axes.get_title("left"): np.isfinite(line.get_ydata()).all()
        for axes in figure.axes
        for line in axes.lines
        if line.get_label() == "setpoint"
    }
    assert not drawn.pop("upper")
    assert drawn
    assert all(drawn.values())
