"""PNG, JPEG and BMP, through Pillow."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, ImageFile, JpegImagePlugin, PngImagePlugin

from amala._errors import InputError
from amala.imaging.image import Grid
from amala.io.readers.itk_grid import ask_itk
from amala.io.readers.orientation import Turn
from amala.io.readers.stored import MAX_DEFLATE_RATIO, Stored, held_log, long_axes, require_bytes

_GREY_MODES = ("1", "L", "LA", "I", "I;16", "P")


def open_file(path: Path, name: str) -> Stored:
    with _open(path) as picture:
        require_bytes(picture.width * picture.height // 8, path, name, MAX_DEFLATE_RATIO)
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"{name}: is an animation; save one frame, or the frames as a TIFF stack")
        # The base class looks in the header alone; PNG's own getexif would decode the pixels.
        turn = Turn.of(Image.Image.getexif(picture).get(ExifTags.Base.Orientation, 1))
        shape = turn.ordered((picture.height, picture.width))
        packing = str(picture.tile[0][3])
        is_deep = picture.format == "PNG" and packing in ("RGB;16B", "RGBA;16B", "LA;16B")
        is_colour = picture.mode not in _GREY_MODES and packing != "LA;16B"
        palette = _palette(picture)
        is_lossy = picture.format not in ("PNG", "BMP")
    long_axes(shape, name)

    def load(channels: slice) -> np.ndarray:
        if is_deep:  # Pillow would keep the high byte alone
            import imagecodecs

            with held_log("imagecodecs"):
                values = np.asarray(imagecodecs.png_decode(path.read_bytes()))
        else:
            with _open(path) as picture:
                values = np.atleast_3d(np.asarray(picture.convert("RGB") if is_colour else picture))
        values = values[..., : 3 if is_colour else 1][..., channels]
        return turn.apply(values)

    return Stored(
        Grid.of_array(shape),
        "picture",
        load,
        n_channels=3 if is_colour else 1,
        is_colour=is_colour,
        palette=palette,
        is_placed=False,
        is_lossy=is_lossy,
        itk_grid=partial(ask_itk, path, shape, turn.undoing(shape)[[1, 0, 2]]),  # ITK ignores EXIF, and runs (x, y)
    )


def _open(path: Path) -> ImageFile.ImageFile:
    """Not `Image.open`, whose fixed limit on size would stand in for our check against file and memory."""
    for kind in (PngImagePlugin.PngImageFile, JpegImagePlugin.JpegImageFile, BmpImagePlugin.BmpImageFile):
        with suppress(SyntaxError):  # how a plugin says that the format is not its own
            return kind(str(path))
    raise ValueError("no PNG, JPEG or BMP header")


def _palette(picture: Image.Image) -> np.ndarray | None:
    if picture.mode == "1":
        return np.array([[0, 0, 0], [255, 255, 255]], np.uint8)
    if picture.mode != "P" or picture.palette is None:
        return None
    # getpalette would decode the pixels, so the table is lent to an image of one pixel.
    sample = Image.new("P", (1, 1))
    sample.putpalette(picture.palette)
    return np.array(sample.getpalette("RGB"), np.uint8).reshape(-1, 3)
