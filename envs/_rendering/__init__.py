"""Pictures of sets and of running episodes. Matplotlib is imported on first use."""

from .drawing import (
    EQUILIBRIA as EQUILIBRIA,
    LIMIT as LIMIT,
    SETPOINT as SETPOINT,
    TRAIL as TRAIL,
    draw_layers as draw_layers,
    draw_nested as draw_nested,
    draw_set as draw_set,
    subscripted as subscripted,
)
from .labels import (
    TimeAxis as TimeAxis,
    axis_text as axis_text,
    output_name as output_name,
    series_label as series_label,
    state_text as state_text,
)
from .panels import has_setpoint as has_setpoint, plotted_series as plotted_series
from .renderer import Renderer as Renderer
