"""The tuner, on scores whose least is known."""

import math

import numpy as np
import pytest

from setpoint_gym._core.search import Search, compass_search


def quiet(step):
    pass


@pytest.mark.parametrize("seed", range(5))
def test_the_compass_finds_the_least_of_a_bowl_within_bounds_and_tries_nothing_twice(seed):
    bottom = np.random.default_rng(seed).uniform(-5, 5, 3)
    tried, reports = [], []

    def judge(point):
        tried.append(point)
        yield float(np.sum((np.array(point) - bottom) ** 2))

    search = Search(judge, reports.append)
    search.try_each([(0, 0, 0)])
    compass_search(search, np.eye(3), (1, 0.5, 0.25), -3, [3, 3, 1])
    assert search.best == pytest.approx(np.clip(np.round(4 * bottom) / 4, -3, [3, 3, 1]))
    assert len(set(tried)) == len(tried) == len(reports)
    assert (np.clip(tried, -3, [3, 3, 1]) == tried).all()


def test_a_try_must_gain_enough_and_the_earliest_of_equals_stays():
    scores = {"first": [1.0], "equal": [1.0], "slightly": [0.95], "clearly": [0.85]}
    search = Search(scores.get, quiet, least_gain=0.1)
    assert [search.improves(name) for name in scores] == [True, False, False, True]
    assert (search.best, search.score) == ("clearly", 0.85)
    search = Search(scores.get, quiet)
    search.try_each(["first", "equal"])
    assert search.best == "first"


@pytest.mark.parametrize(("far_behind", "best", "left"), [(None, "late", 0), (0.2, "even", 2)])
def test_a_try_is_given_up_when_it_cannot_win_or_is_far_behind(far_behind, best, left):
    scores = {"even": iter([1, 2, 10]), "lost": iter([1, 11, 12]), "late": iter([4, 5, 6])}
    search = Search(scores.get, quiet, far_behind=far_behind)
    search.try_each(scores)
    assert search.best == best
    assert list(scores["lost"]) == [12]
    assert len(list(scores["late"])) == left


def test_failed_tries_never_win_and_other_errors_come_through():
    def judge(name):
        if name in ("raises", "bug"):
            raise {"raises": ArithmeticError, "bug": KeyError}[name]
        yield from {"silent": [], "nan": [0.0, math.nan], "inf": [math.inf], "poor": [9.0]}[name]

    search = Search(judge, quiet, failures=(ArithmeticError,))
    search.try_each(["raises", "silent", "nan", "inf"])
    assert (search.best, search.score, search.scores) == ("raises", math.inf, [])
    assert search.improves("poor")
    with pytest.raises(KeyError):
        search.improves("bug")
