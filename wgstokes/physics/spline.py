"""A cubic through a table that invents no peak and no dip."""

from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import CubicHermiteSpline, CubicSpline

_MOST_UNEVEN = 2.0  # the ratio of the longest step to the shortest, around a peak that is smooth


def monotone_spline(t: np.ndarray, y: np.ndarray, periodic: bool) -> CubicHermiteSpline:
    """A spline with its slopes cut to Hyman's, so that it is monotone between any two rows.

    Only the two intervals beside a smooth peak are left free, as the true peak lies in one of them.
    """
    slopes = CubicSpline(t, y, bc_type="periodic" if periodic else "not-a-knot")(t, 1)
    padding: Literal["wrap", "edge"] = "wrap" if periodic else "edge"
    # For each row, the two intervals before it and the two after it, (rows, 4).
    steps = sliding_window_view(np.pad(np.diff(t), 2, padding), 4)
    secants = sliding_window_view(np.pad(np.diff(y) / np.diff(t), 2, padding), 4)

    is_peak = _is_smooth_peak(y, steps, secants)
    peak_is_after = is_peak & (slopes * secants[:, 1] > 0)
    peak_is_before = is_peak & ~peak_is_after
    free = peak_is_after[:-1] | peak_is_before[1:]
    free = np.pad(free, 1, padding)
    for secant, is_free in [(secants[:, 1], free[:-1]), (secants[:, 2], free[1:])]:
        limited = slopes.clip(np.minimum(3 * secant, 0), np.maximum(3 * secant, 0))
        slopes = np.where(is_free, slopes, limited)
    return CubicHermiteSpline(t, y, slopes)


def _is_smooth_peak(y: np.ndarray, steps: np.ndarray, secants: np.ndarray) -> np.ndarray:
    """Whether each row is a peak or a dip, among even rows that all bend the same way."""
    turns = secants[:, 1] * secants[:, 2] < 0
    bends_one_way = np.abs(np.sign(np.diff(secants)).sum(axis=1)) == 3
    is_even = steps.max(axis=1) <= _MOST_UNEVEN * steps.min(axis=1)
    # A table of one sign keeps it, so a dip that nearly reaches zero goes no further.
    reach = np.abs(secants * steps)[:, 1:3].max(axis=1) / 2
    is_near_zero = (np.abs(y) < reach) & (y.min() >= 0 or y.max() <= 0)
    return turns & bends_one_way & is_even & ~is_near_zero
