"""An aFRR signal from a frequency recording, since no TSO's own series was to be had."""

import numpy as np
from numpy.typing import NDArray

from gateway.analysis.recordings import read_frequency

Array = NDArray[np.float64]
STEP_S = 4
_FULL_HZ, _INTEGRAL_S, _LEAK_S = 0.4, 200.0, 300.0
_ORDER = 4


def from_frequency(path: str) -> Array:
    """A PI controller's output each 4 s, from -1 to 1. Its loop is open, so its integral leaks."""
    times_s, hz = np.array([(t, f) for t, f, *_ in read_frequency(path) if f is not None]).T
    errors = (50 - np.interp(np.arange(times_s[0], times_s[-1], STEP_S), times_s, hz)) / _FULL_HZ
    found, integral = [], 0.0
    for error in errors:
        integral += STEP_S * (error / _INTEGRAL_S - integral / _LEAK_S)
        found.append(error + integral)
    return np.array(found).clip(-1, 1)


def predicted(learnt_from: Array, signal: Array) -> Array:
    """Each step's successor, by a least-squares fit of a change to the four before it."""

    def pasts(values: Array) -> Array:
        changes = np.diff(values, prepend=[values[0]] * _ORDER)
        return np.lib.stride_tricks.sliding_window_view(changes, _ORDER)

    weights = np.linalg.lstsq(pasts(learnt_from)[:-1], np.diff(learnt_from), rcond=None)[0]
    return np.asarray(signal + pasts(signal) @ weights)
