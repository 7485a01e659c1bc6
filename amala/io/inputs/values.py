"""From the numbers in a file to grey levels, labels or a mask."""

import math

import numpy as np

from amala._errors import InputError, reading
from amala._feedback import warn
from amala.execution.memory import require_memory
from amala.io.readers.stored import Stored, require_real

_LUMA = np.array([299, 587, 114])  # ITU-R BT.601, as Pillow; in thousandths, so that grey stays exact
_BYTES_A_VALUE = 16  # the stored value, a float64 when it is scaled, and the float32
_FEWEST_LEVELS = 4096  # float32 must tell this many levels apart across an image's range
_SAFE_MAGNITUDES = (1e-15, 1e15)  # their squares are float32 numbers too


def _chosen_channels(stored: Stored, channel: int | None, name: str) -> slice:
    """The channels to read, or the message that says to choose one."""
    count = stored.n_channels if stored.palette is None else 3
    if channel is None and count > 1 and not stored.is_colour and stored.palette is None:
        raise InputError(
            f"{name}: holds {count} channels or time points; "
            f"choose one, from 0 to {count - 1}, or all, with --channel (channel= in Python)"
        )
    if channel is not None and not 0 <= channel < count:
        has = "only channel 0" if count == 1 else f"channels 0 to {count - 1}"
        raise InputError(f"{name}: has {has}, so --channel (channel= in Python) cannot be {channel}")
    return slice(0, count) if channel is None else slice(channel, channel + 1)


def require_readable(stored: Stored, channel: int | None, name: str) -> None:
    _require_room(stored, _chosen_channels(stored, channel, name), name)


def require_plain_map(stored: Stored, name: str) -> None:
    if stored.n_channels > 1 and not stored.is_colour:
        raise InputError(f"{name}: holds {stored.n_channels} channels, but a label map or mask must have one")


def grey_levels(stored: Stored, channel: int | None, name: str, observed: np.ndarray | None = None) -> np.ndarray:
    """A fresh C-ordered float32 array, with NaN where a value is not finite or not observed."""
    values = _shown_values(stored, _chosen_channels(stored, channel, name), name)
    values = values @ _LUMA / 1000 if values.shape[-1] == 3 else values[..., 0]
    if values.dtype.kind == "f":
        observed = np.isfinite(values) if observed is None else observed & np.isfinite(values)
    if observed is not None and not observed.all():
        values = np.where(observed, values, np.nan)
    if values.dtype.itemsize > 2 and (observed is None or observed.any()):
        values = _within_float32(values, name)
    return np.array(values, dtype=np.float32, order="C")


def label_values(stored: Stored, name: str) -> np.ndarray:
    """Exact integers. A palette image gives its indices; a colour gives one number of its own."""
    require_plain_map(stored, name)
    if stored.is_lossy:
        raise InputError(f"{name}: JPEG compression changes label values; save the labels as PNG")
    values = _load(stored, slice(0, stored.n_channels), name)
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), 0, values)
        rounded = np.rint(values)
        # A scaled file can miss an integer by half a step of its scale.
        with np.errstate(invalid="ignore"):
            is_whole = np.abs(values - rounded) <= min(max(1e-3, 0.51 * stored.quantum), 0.49)
        if not is_whole.all():
            raise InputError(
                f"{name}: labels must be whole numbers, but it holds {values[~is_whole][0]:.6g}; "
                "resample label maps by nearest neighbour"
            )
        values = rounded
    largest = max(int(values.max()), -int(values.min()))
    if largest >= 2**63:
        raise InputError(f"{name}: holds a label of size {largest:.3g}, too large for an integer")
    values = values.astype(np.int32 if largest < 2**31 else np.int64, order="C")
    return _colour_codes(values, name) if stored.is_colour else values[..., 0]


def mask_values(stored: Stored, name: str) -> np.ndarray:
    """True where the mask is neither zero (or black) nor NaN."""
    require_plain_map(stored, name)
    values = _shown_values(stored, _chosen_channels(stored, None, name), name)
    if stored.is_lossy:  # compression leaves ripples around the edges
        return np.asarray(values.max(axis=-1) > values.max() / 2)
    threshold = 0.51 * stored.quantum
    return np.asarray(((values > threshold) | (values < -threshold)).any(axis=-1))


def _require_room(stored: Stored, channels: slice, name: str) -> None:
    n_bytes = math.prod(stored.grid.shape) * (channels.stop - channels.start) * _BYTES_A_VALUE
    size = " x ".join(map(str, stored.grid.shape))
    require_memory(n_bytes, f"{name}: reading its {size} voxels", "check its header, or crop or shrink it")


def _load(stored: Stored, channels: slice, name: str) -> np.ndarray:
    _require_room(stored, channels, name)
    with reading(name):
        values = stored.load(channels).reshape(*stored.grid.shape, channels.stop - channels.start)
    require_real(values.dtype, name)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return values.astype(np.uint8) if values.dtype == bool else values


def _shown_values(stored: Stored, channels: slice, name: str) -> np.ndarray:
    if stored.palette is None:
        return _load(stored, channels, name)
    return np.take(stored.palette[:, channels], _load(stored, slice(0, 1), name)[..., 0], axis=0, mode="clip")


def _colour_codes(colours: np.ndarray, name: str) -> np.ndarray:
    """0xRRGGBB, except that greys and pure blues swap codes, so a grey map reads alike in any file."""
    red, green, blue = np.moveaxis(colours, -1, 0)
    is_grey = (red == green) & (green == blue)
    if not is_grey.all() and not 0 <= colours.min() <= colours.max() <= 255:
        raise InputError(f"{name}: a label map in colour must have 8 bits a channel")
    codes = np.where((red == 0) & (green == 0), blue * 0x010101, red << 16 | green << 8 | blue)
    return np.where(is_grey, blue, codes)


def _within_float32(values: np.ndarray, name: str) -> np.ndarray:
    """Take out an offset or scale that float32 cannot carry: a round one, which like images will share."""
    low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
    half_range, size = high / 2 - low / 2, max(abs(low), abs(high))
    offset, exponent = 0.0, 0
    is_single = values.dtype.kind == "f" and values.dtype.itemsize == 4
    if not is_single and 0 < half_range < size * 2.0**-24 * _FEWEST_LEVELS:
        offset = round(low, -math.ceil(math.log10(20 * half_range)))
        size = max(abs(low - offset), abs(high - offset))
    if size > 0 and not _SAFE_MAGNITUDES[0] < size < _SAFE_MAGNITUDES[1]:
        exponent = max(-300, min(300, 10 * round(math.log10(size) / 10)))
    if not offset and not exponent:
        return values
    warn(
        f"{name}: single precision would lose its contrast, "
        f"so its grey levels are read as (value - {offset:.15g}) / 1e{exponent}"
    )
    return (values.astype(np.float64) - offset) / 10.0**exponent
