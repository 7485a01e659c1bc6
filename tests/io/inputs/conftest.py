import re
import warnings
from collections import namedtuple
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from amala import InputError
from amala.io.inputs.sources import collect_sources

Found = namedtuple("Found", "images labels masks")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def volume():
    return np.random.default_rng(0).integers(1, 200, (6, 7, 8)).astype(np.int16)


@pytest.fixture
def oblique():
    """Tilted, left-handed and anisotropic."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() * [-0.8, 1.1, 2.5]
    matrix[:3, 3] = [12.5, -40, 7]
    return matrix


@pytest.fixture
def save(tmp_path, volume):
    """Write a NIfTI or PNG file under any spelling of its extension, and return its name."""

    def save(name, data=None, affine=None, dtype=None):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if name.lower().endswith(".png"):
            Image.fromarray(volume[0].astype(np.uint8) if data is None else data).save(path)
            return name
        image = nibabel.Nifti1Image(
            volume if data is None else data, np.eye(4) if affine is None else affine, dtype=dtype
        )
        plain = tmp_path / ("plain.nii.gz" if name.lower().endswith(".gz") else "plain.nii")
        image.to_filename(plain)
        plain.rename(path)
        return name

    return save


@pytest.fixture
def files(save):
    """Write a scan for each name, which stands for the {} of the pattern."""
    return lambda pattern, names="123": [save(pattern.replace("{}", str(name))) for name in names]


@pytest.fixture
def found():
    """The files of each subject. There must be one warning for each pattern in `told`, and no other."""

    def found(inputs, *told, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sources = collect_sources(inputs, **options)
        messages = [str(warning.message).replace("\\", "/") for warning in caught]
        assert len(messages) == len(told) and all(map(re.search, told, messages)), messages
        parts = zip(*((source.image, source.labels, source.mask) for source in sources), strict=True)
        return Found(*([entry and Path(entry.origin).as_posix() for entry in entries] for entries in parts))

    return found


@pytest.fixture
def refused(capfd):
    """Check that a call fails with one line that holds these words, and that nothing else is printed."""

    def refused(call, *words):
        capfd.readouterr()
        with pytest.raises(InputError) as caught:
            call()
        message = str(caught.value)
        assert "\n" not in message
        assert all(word in message for word in words), message
        assert capfd.readouterr().err == ""

    return refused


@pytest.fixture
def itk_matrix():
    """The grid-to-world matrix of the first `ndim` axes of a SimpleITK image."""

    def itk_matrix(image, ndim=3):
        steps = np.reshape(image.GetDirection(), (image.GetDimension(), -1)) * image.GetSpacing()
        matrix = np.eye(ndim + 1)
        matrix[:-1, :-1] = steps[:ndim, :ndim]
        matrix[:-1, -1] = image.GetOrigin()[:ndim]
        return matrix

    return itk_matrix
