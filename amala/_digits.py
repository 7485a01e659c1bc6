"""Rounding that makes large arrays of floats compress. Small ones are left alone, since there is nothing to gain."""

import numpy as np

FEWEST_ROUNDED = 1 << 17
SIGNIFICANT_BITS = 12


def rounded_to(values: np.ndarray, step: float) -> np.ndarray:
    """To multiples of the largest power of two that is no more than `step`."""
    if values.size < FEWEST_ROUNDED or not 1e-30 < step < 1e30:
        return values
    step = 2.0 ** np.floor(np.log2(step))
    rounded = values * np.float32(1 / step)
    np.rint(rounded, out=rounded)
    rounded *= np.float32(step)
    rounded += np.float32(0)  # no negative zeros
    return np.asarray(rounded)


def shortened(values: np.ndarray) -> np.ndarray:
    """Float32 to SIGNIFICANT_BITS, and to more if the values lie far from zero for their range."""
    if values.size < FEWEST_ROUNDED or values.dtype != np.float32:
        return values
    low, high = float(values.min()), float(values.max())
    if not (low < high and max(-low, high) < 1e38):  # also if any is NaN
        return values
    n_dropped = 24 - SIGNIFICANT_BITS - max(round(np.log2(max(-low, high) / (high - low))), 0)
    if n_dropped < 1:
        return values
    bits = values.view(np.uint32) + np.uint32(1 << n_dropped - 1)
    bits &= np.uint32(2**32 - (1 << n_dropped))
    return np.asarray(bits.view(np.float32))
