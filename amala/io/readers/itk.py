"""MetaImage through SimpleITK, and the calls to SimpleITK that other readers share."""

import math
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from amala._errors import InputError
from amala.io.readers.stored import MAX_DEFLATE_RATIO, Stored, require_bytes, scan_grid, sliced

_PRINTED_FAILURES = re.compile(rb"not read completely|Uncompress failed|premature end", re.IGNORECASE)
_standard_error = threading.Lock()


def open_file(path: Path, name: str) -> Stored:
    header = read_header(path, "MetaImageIO", name)
    shape, n_components = header.GetSize(), header.GetNumberOfComponents()
    n_channels = math.prod(shape[3:]) * n_components
    _require_data(path, math.prod(shape) * n_components, name)

    def load(channels: slice) -> np.ndarray:
        return read_voxels(path, "MetaImageIO", name).reshape(*shape[:3], n_channels)[..., channels]

    is_colour = len(shape) <= 3 and n_components in (3, 4) and header.GetPixelID() == sitk.sitkVectorUInt8
    grid = scan_grid(shape[:3], grid_to_world(header), name)
    itk_grid = partial(sliced, shape[:3], grid_to_world(header))
    return Stored(grid, "scan", load, 3 if is_colour else n_channels, is_colour, itk_grid=itk_grid)


def read_header(path: Path, image_io: str, name: str) -> Any:
    reader = _reader(path, image_io)
    with _calling_itk(name):
        reader.ReadImageInformation()
    return reader


def read_voxels(path: Path, image_io: str, name: str) -> np.ndarray:
    """The values in ITK's index order: (x, y, ..., component)."""
    with _calling_itk(name):
        image = _reader(path, image_io).Execute()
    values = sitk.GetArrayFromImage(image).reshape(*image.GetSize()[::-1], -1)
    return np.moveaxis(values.T, 0, -1)


def grid_to_world(header: Any) -> np.ndarray:
    """The 4 x 4 map of the first three axes."""
    ndim = header.GetDimension()
    n = min(ndim, 3)
    matrix = np.eye(4)
    matrix[:n, :n] = (np.reshape(header.GetDirection(), (ndim, ndim)) * header.GetSpacing())[:n, :n]
    matrix[:n, 3] = header.GetOrigin()[:n]
    return matrix


def _reader(path: Path, image_io: str) -> Any:
    reader: Any = sitk.ImageFileReader()  # type: ignore[no-untyped-call]
    reader.SetImageIO(image_io)
    reader.SetFileName(str(path).encode().decode())  # a name that is not Unicode must fail here, not in C++
    return reader


def _require_data(path: Path, n_values: int, name: str) -> None:
    """ITK allocates before it looks at the data, and does not tell which file holds them."""
    with path.open("rb") as stream:
        text = os.fsdecode(stream.read(2**16))
    if not (found := re.search(r"^ElementDataFile\s*=\s*(.*?)\s*$", text, re.MULTILINE)):
        return
    if "%" in found[1] or found[1].startswith("LIST"):  # one file a slice
        return
    file = path if found[1].upper() == "LOCAL" else path.parent / found[1]
    is_compressed = re.search(r"^CompressedData\s*=\s*[Tt1]", text[: found.start()], re.MULTILINE)
    require_bytes(n_values, file, name, MAX_DEFLATE_RATIO if is_compressed else 1)


@contextmanager
def _calling_itk(name: str) -> Iterator[None]:
    """ITK's decoders print to the process's standard error, and report some damage nowhere else."""
    with _standard_error, tempfile.TemporaryFile() as printed:
        original = os.dup(2)
        os.dup2(printed.fileno(), 2)
        try:
            yield
        except RuntimeError as error:
            if "allocate memory" in str(error):
                raise MemoryError from error
            raise InputError(f"{name}: cannot be read: it is damaged, cut short or in another format") from error
        finally:
            os.dup2(original, 2)
            os.close(original)
        printed.seek(0)
        if _PRINTED_FAILURES.search(printed.read()):
            raise InputError(f"{name}: cannot be read: its voxel data are damaged or cut short")
