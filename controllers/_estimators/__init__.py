"""From measurements to the whole state that a law works on.

An `Observer` is what a controller's pipeline asks. It is the `MeasuredState`, or the
`KalmanFilter`. A user's `Estimator` stands before either.
"""

from .kalman import KalmanFilter as KalmanFilter
from .measured import MeasuredState as MeasuredState
from .noise import (
    LOAD_SHARE as LOAD_SHARE,
    Noise as Noise,
    exact_readings as exact_readings,
    usual_noise as usual_noise,
)
from .observer import Observer as Observer
from .own import AfterEstimator as AfterEstimator, Estimator as Estimator
