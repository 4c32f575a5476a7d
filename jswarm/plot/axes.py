"""What all the plots decide in the same way."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jswarm.core import checks


def axes_of(ax: Any) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # whoever brings their own axes may be avoiding pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {checks.describe(ax)}")
    return ax


def suits_log(values: np.ndarray) -> bool:
    """Whether no finite value is negative, and the positive ones span more than a decade."""
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    return bool(positive.size and finite.min() >= 0 and positive.max() / 10 > positive.min())
