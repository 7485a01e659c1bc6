"""What every reader returns, and the geometry and checks that the readers share."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from amala._errors import InputError
from amala.execution.memory import format_bytes
from amala.imaging.image import Grid, Kind

MAX_DEFLATE_RATIO = 1032  # the most that gzip, zip and PNG can compress
RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
# The description in a NIfTI file of ours whose qform is there for ITK alone.
SFORM_IS_TRUE = b"amala: the qform is where ITK places the source"
_VAST, _MOST_ANISOTROPY = 1e12, 1e5

_MILLIMETRES = {
    unit: length
    for length, units in {
        1e3: "m meter meters metre metres",
        25.4: "in inch inches",
        10.0: "cm",
        1.0: "mm millimeter millimeters millimetre millimetres",
        1e-3: "um \u03bcm \\u00b5m micron microns micrometer micrometers micrometre micrometres",
        1e-6: "nm nanometer nanometers nanometre nanometres",
        1e-7: "\u00e5 \\u00c5 \\u212b angstrom",
    }.items()
    for unit in units.split()
}


@dataclass(frozen=True)
class Stored:
    """An image as its header describes it."""

    grid: Grid
    kind: Kind
    # The values of a slice of the channels, in the file's own type: reshapes to (*grid.shape, n chosen).
    load: Callable[[slice], np.ndarray]
    n_channels: int = 1  # time points count too; transparency does not
    is_colour: bool = False  # the channels are red, green and blue
    palette: np.ndarray | None = None  # (n, 3): the colours that the values stand for
    is_placed: bool = True  # whether the format says where the image lies
    rival_grid: Grid | None = None  # where other tools place a file whose header gives two positions
    is_lossy: bool = False
    quantum: float = 0.0  # the step between values, where integers were stored with a scale
    # Where ITK places the same voxels. None: as in the file that we would write, or ITK cannot open this one.
    itk_grid: Callable[[], Grid | None] = field(default=lambda: None)


def millimetres(unit: object) -> float | None:
    """The length of a unit as microscopes and NRRD spell it; None for "pixel" and the unknown."""
    return _MILLIMETRES.get(str(unit).strip().casefold())


def scan_grid(shape: Sequence[int], grid_to_world: np.ndarray, name: str) -> Grid:
    """The grid of up to three axes under a 4 x 4 map to LPS. A volume one voxel thick is a 2D image."""
    axes = long_axes(shape, name)
    steps = grid_to_world[:3, axes]
    if is_finite := np.isfinite(grid_to_world[:3, [*axes, 3]]).all() and steps.any(axis=0).all():
        _require_plausible(np.hypot.reduce(steps, axis=0), grid_to_world[:3, 3], name)
    if not (is_finite and spread(steps) > 1e-3):
        raise InputError(f"{name}: the voxel size or orientation in its header is zero, flat or not a number")
    spacing = np.linalg.norm(steps, axis=0)
    kept = [0, 1, 2]
    if len(axes) == 2:
        # ITK reads a 2D file by its x and y, and keeps the pixel size. Other slices keep their nearest plane.
        as_itk = len(shape) == 2 and spread(steps[:2]) > 1e-3
        kept.remove(2 if as_itk else int(np.abs(np.cross(*steps.T)).argmax()))
        steps = steps[kept] / np.linalg.norm(steps[kept], axis=0) * spacing
    matrix = np.eye(len(axes) + 1)
    matrix[:-1, :-1] = steps
    matrix[:-1, -1] = grid_to_world[kept, 3]
    return Grid(tuple(int(shape[axis]) for axis in axes), matrix)


def _require_plausible(spacing: np.ndarray, origin: np.ndarray, name: str) -> None:
    least, most = float(spacing.min()), float(spacing.max())
    if not (least >= 1 / _VAST and most <= min(_VAST, _MOST_ANISOTROPY * least)):
        raise InputError(
            f"{name}: its voxels measure {' x '.join(f'{side:.3g}' for side in spacing)} mm, but sides must be from "
            f"{1 / _VAST:g} to {_VAST:g} mm and within a factor of {_MOST_ANISOTROPY:g}; correct its header"
        )
    if np.abs(origin).max() > _VAST * least:
        raise InputError(f"{name}: lies more than {_VAST:g} voxels from the origin; correct its header")


def sliced(size: tuple[int, ...], grid_to_world: np.ndarray) -> Grid | None:
    """Without an axis of one voxel, as SimpleITK's `image[:, :, 0]` drops it: with the world's axis of that number."""
    axes = [axis for axis, length in enumerate(size) if length > 1]
    matrix = grid_to_world[np.ix_([*axes, 3], [*axes, 3])]
    if not np.linalg.det(matrix):
        matrix[:-1, :-1] = np.diag(np.linalg.norm(grid_to_world[:3, axes], axis=0))
    is_sound = len(axes) > 1 and np.isfinite(matrix).all() and spread(matrix[:-1, :-1]) > 1e-3
    return Grid(tuple(size[axis] for axis in axes), matrix) if is_sound else None


def long_axes(shape: Sequence[int], name: str) -> list[int]:
    """The two or three axes that are longer than one voxel."""
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    if len(axes) not in (2, 3) or min(shape) < 1:
        raise InputError(f"{name}: has shape {tuple(map(int, shape))}, which is not that of a 2D or 3D image")
    return axes


def edition_of(path: Path) -> tuple[int, ...]:
    """Changes when the file does, so that what was read from it can be kept until then."""
    status = path.stat()
    return status.st_mtime_ns, status.st_size, status.st_ino


def require_real(dtype: np.dtype, name: str) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{name}: holds values of type {dtype}, where real numbers are needed")


def require_bytes(n_bytes: int, file: Path, name: str, ratio: float = 1) -> None:
    """Refuse a header that promises more than its file can hold, when compressed by at most `ratio`."""
    if not file.exists():
        raise InputError(f"{name}: its data file {file.name} is missing")
    size = file.stat().st_size
    if n_bytes > size * ratio:
        raise InputError(
            f"{name}: its header claims {format_bytes(n_bytes)}, but {file.name} holds {format_bytes(size)}; "
            "the file is cut short or damaged"
        )


@contextmanager
def held_log(logger_name: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a library logs about a file, in place of letting it print beside our one line."""
    records: list[logging.LogRecord] = []
    reader = threading.get_ident()

    def hold(record: logging.LogRecord) -> bool:
        if threading.get_ident() != reader:  # another thread is reading another file
            return True
        records.append(record)
        return False

    logger = logging.getLogger(logger_name)
    logger.addFilter(hold)
    try:
        yield records
    finally:
        logger.removeFilter(hold)


def spread(steps: np.ndarray) -> float:
    """The area or volume spanned by the columns at unit length: 1 when orthogonal, 0 when flat."""
    lengths = np.linalg.norm(steps, axis=0)
    if not lengths.all():
        return 0.0
    return float(np.linalg.svd(steps / lengths, compute_uv=False).prod())
