"""A case's data, with each periodic waveform replaced by its mean."""

import dataclasses
from typing import Any

import numpy as np

from wgstokes import Waveform

_SAMPLES = 1 << 14


def at_their_means(value: Any) -> Any:
    """A datum or a condition, or a list of them."""
    if isinstance(value, Waveform) and value.period:
        return value(value.period * (np.arange(_SAMPLES) + 0.5) / _SAMPLES).mean(axis=0).tolist()
    if isinstance(value, list | tuple):
        return type(value)(map(at_their_means, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **{k: at_their_means(v) for k, v in vars(value).items()})
    return value
