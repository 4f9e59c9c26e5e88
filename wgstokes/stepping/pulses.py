"""Pulses that no step may leap over: those in waveforms' rows, and those that a run has met."""

import math

import numpy as np

from wgstokes.physics.waveform import Waveform

_MOST_SAMPLES = 4000
_LEAST_PROMINENCE, _OVER_TOLERANCE = 0.02, 5  # of the greatest size; and times the run's tolerance
_STEPS_IN_A_PULSE = 2  # at least, within its width at half height
_STEPS_IN_A_SILENCE = 50  # once that has lasted longer than any between two pulses
_SLIVER = 1e-9  # of a step: a row this near to its end is at that end
_GLARING = 0.5  # of a table's range: a pulse that steps of a fixed size should not miss silently


def step_that_sees(waveform: Waveform, t: float, dt: float, tolerance: float) -> float:
    """dt, or a shorter step that ends on a row which the values at the steps' ends would hide.

    A row is hidden if it lies off both the chord of the step and the parabola through the step
    before it, by more than the tolerance times the range that the table has had by then.
    """
    while True:
        times, values = _rows_within(waveform, t, dt)
        if not len(times):
            return dt
        before, now, after = waveform.unscaled(t + dt * np.array([-1, 0, 1]))
        s = (times - t) / dt
        off_chord = values - (now + s * (after - now))
        off_parabola = off_chord - s * (s - 1) / 2 * (after - 2 * now + before)
        hidden = np.minimum(np.abs(off_chord), np.abs(off_parabola))
        if hidden.max() <= tolerance * waveform.range_until(t + dt):
            return dt
        dt = float(times[hidden.argmax()] - t)


def misses_a_pulse(waveform: Waveform, t: float, dt: float) -> bool:
    """Whether a step leaps over a large peak or dip."""
    times, values = _rows_within(waveform, t, dt)
    if not len(times):
        return False
    ends = waveform.unscaled([t, t + dt])
    beyond = max(values.max() - ends.max(), ends.min() - values.min())
    return bool(beyond > _GLARING * waveform.range_until(math.inf))


def _rows_within(waveform: Waveform, t: float, dt: float) -> tuple[np.ndarray, np.ndarray]:
    margin = _SLIVER * dt + 4 * math.ulp(t + dt)
    return waveform.rows_between(t + margin, t + dt - margin)


class Pulses:
    """Finds the peaks and dips in the sizes of what a run solves for.

    Attributes:
        samples: (n, 1 + quantities), the latest times and sizes.
    """

    def __init__(self, tolerance: float) -> None:
        self._prominence = max(_LEAST_PROMINENCE, min(_OVER_TOLERANCE * tolerance, 0.2))
        self.samples = np.zeros((0, 2))

    def note(self, t: float, sizes: np.ndarray) -> None:
        """Add a sample. A quantity that is new has been constant so far."""
        kept = self.samples[-_MOST_SAMPLES:, : 1 + len(sizes)]
        self.samples = np.tile([t, *sizes], (len(kept) + 1, 1))
        self.samples[:-1, : kept.shape[1]] = kept

    def longest_step(self, t: float) -> float:
        """The longest that could not miss a pulse like the shortest so far."""
        times, *columns = self.samples.T
        return min(self._longest_step(t, times, sizes) for sizes in columns)

    def _longest_step(self, t: float, times: np.ndarray, sizes: np.ndarray) -> float:
        from scipy.signal import find_peaks  # it is slow to import, and few runs need it

        widths = []
        centres = []
        for sign in (1, -1) * (len(times) > 2):
            peaks, found = find_peaks(
                sign * sizes, prominence=self._prominence * sizes.max(), width=0
            )
            left, right = (
                np.interp(found[f"{end}_ips"], np.arange(len(times)), times)
                for end in ("left", "right")
            )
            widths += list(right - left)
            centres += list(times[peaks])
        if not widths:
            return math.inf
        silence = t - max(centres) - 2 * np.diff(np.sort(centres)).max(initial=0)
        return max(min(widths) / _STEPS_IN_A_PULSE, silence / _STEPS_IN_A_SILENCE)
