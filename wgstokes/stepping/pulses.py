"""The pulses that a run has met, so that no step in a quiet phase leaps over the next one."""

import math

import numpy as np

_MOST_SAMPLES = 4000
_LEAST_PROMINENCE, _OVER_TOLERANCE = 0.02, 5  # of the greatest ‖u‖; and times the run's tolerance
_STEPS_IN_A_PULSE = 2  # at least, within its width at half height
_STEPS_IN_A_SILENCE = 50  # once that has lasted longer than any between two pulses


class Pulses:
    """Finds the peaks and dips of ‖u‖ in time.

    Attributes:
        samples: (n, 2), the latest times and values.
    """

    def __init__(self, tolerance: float) -> None:
        self._prominence = max(_LEAST_PROMINENCE, min(_OVER_TOLERANCE * tolerance, 0.2))
        self.samples = np.zeros((0, 2))

    def note(self, t: float, speed: float) -> None:
        """Add a sample."""
        self.samples = np.vstack([self.samples[-_MOST_SAMPLES:], [t, speed]])

    def longest_step(self, t: float) -> float:
        """The longest that could not miss a pulse like the shortest so far."""
        from scipy.signal import find_peaks  # it is slow to import, and few runs need it

        (times, speeds), widths, centres = self.samples.T, [], []
        for sign in (1, -1) * (len(times) > 2):
            peaks, found = find_peaks(
                sign * speeds, prominence=self._prominence * speeds.max(), width=0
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
