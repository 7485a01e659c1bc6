"""Which reader a file's name calls for."""

from importlib import import_module
from pathlib import Path

from amala.io.readers.stored import Stored

_READERS = {
    suffix: reader
    for reader, suffixes in {
        "nifti": ".nii.gz .nii.bz2 .nii .hdr.gz .hdr .img.gz .img .mgz .mgh",
        "picture": ".png .jpg .jpeg .bmp",
        "tiff": ".ome.tif .ome.tiff .tif .tiff",
        "nrrd": ".seg.nrrd .nrrd .nhdr",
        "itk": ".mha .mhd",
        "dicom": ".dcm .dicom .ima",
        "arrays": ".npy .npz",
    }.items()
    for suffix in suffixes.split()
}
KNOWN_FORMATS = "NIfTI, Analyze, MGZ, NRRD, MetaImage, DICOM, TIFF, PNG, JPEG, BMP, .npy and .npz"


def split_name(path: Path) -> tuple[str, str]:
    """A file's name without its image extension, and that extension in lower case ("" if it has none)."""
    lowered = path.name.lower()
    suffix = next((suffix for suffix in _READERS if lowered.endswith(suffix)), "")
    return path.name[: len(path.name) - len(suffix)], suffix


def reader_of(path: Path) -> str | None:
    return _READERS.get(split_name(path)[1])


def is_dicom(path: Path) -> bool:
    """Scanners name their files anyhow, so the mark after the preamble decides."""
    if (reader := reader_of(path)) is not None:
        return reader == "dicom"
    try:
        with path.open("rb") as stream:
            return stream.read(132)[128:] == b"DICM"
    except OSError:
        return False


def open_file(path: Path, name: str) -> Stored:
    """Import the one library that this file needs, and read the header."""
    stored: Stored = import_module(f"amala.io.readers.{reader_of(path) or 'dicom'}").open_file(path, name)
    return stored
