"""Volumes as DICOM, a file a slice or one enhanced file."""

from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid


def item(**tags):
    dataset = pydicom.Dataset()
    dataset.update(tags)
    return dataset


def plane(matrix, k):
    spacing = np.linalg.norm(matrix[:3, :2], axis=0)
    return {
        "ImagePositionPatient": (matrix @ [0, 0, k, 1])[:3].round(6).tolist(),
        "ImageOrientationPatient": (matrix[:3, :2] / spacing).T.ravel().round(8).tolist(),
        "PixelSpacing": spacing[::-1].round(8).tolist(),
    }


def save(path, file, pixels):
    file.set_pixel_data(np.ascontiguousarray(pixels, np.int16), "MONOCHROME2", 16, generate_instance_uid=False)
    file.save_as(path, enforce_file_format=True)
    return path


def write_slices(folder, volume, matrix):
    Path(folder).mkdir()
    for k, pixels in enumerate(volume.T):
        file = item(SOPClassUID=uid.CTImageStorage, SeriesInstanceUID="1.2", SOPInstanceUID=f"1.2.{k}")
        file.update(plane(matrix, k))
        save(Path(folder, f"{k}.dcm"), file, pixels)
    return folder


def write_enhanced(path, frames, matrix, heights, rescales=None, times=None, kind=uid.EnhancedMRImageStorage):
    """`frames` is (columns, rows, n). Each has its index along the third axis, a (slope, intercept) and a time."""
    groups = []
    for number, height in enumerate(heights):
        tags = plane(matrix[number] if matrix.ndim == 3 else matrix, height)
        slope, intercept = (1, 0) if rescales is None else rescales[number]
        groups.append(
            item(
                FrameContentSequence=[item(DimensionIndexValues=[1, 1 if times is None else int(times[number]) + 1])],
                PlanePositionSequence=[item(ImagePositionPatient=tags["ImagePositionPatient"])],
                PlaneOrientationSequence=[item(ImageOrientationPatient=tags["ImageOrientationPatient"])],
                PixelMeasuresSequence=[item(PixelSpacing=tags["PixelSpacing"])],
                PixelValueTransformationSequence=[item(RescaleSlope=slope, RescaleIntercept=intercept)],
            )
        )
    file = item(SOPClassUID=kind, SOPInstanceUID="1.2.3", PerFrameFunctionalGroupsSequence=groups)
    return save(path, file, frames.T)
