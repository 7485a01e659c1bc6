import numpy as np
import pydicom
import pytest
from dicom_files import write_enhanced
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid

from amala.io.inputs.sources import read_image

KINDS = [
    uid.EnhancedMRImageStorage,
    uid.EnhancedCTImageStorage,
    uid.EnhancedPETImageStorage,
    uid.LegacyConvertedEnhancedMRImageStorage,
    uid.XRay3DAngiographicImageStorage,
    uid.BreastTomosynthesisImageStorage,
]


@pytest.fixture
def tilted(oblique):
    return oblique @ [[1, 0, 0, 0], [0, 1, 0.4, 0], [0, 0, -1, 0], [0, 0, 0, 1]]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.keyword)
def test_frames_stack_by_position_each_with_its_own_scale(kind, volume, tilted):
    order = [2, 0, 5, 7, 1, 3, 6, 4]
    rescales = [(0.5 + k, -10 * k) for k in order]
    image = read_image(write_enhanced("a.dcm", volume[..., order], tilted, order, rescales, kind=kind))
    assert_allclose(image.data, volume * (0.5 + np.arange(8)) - 10 * np.arange(8), atol=1e-3)
    assert_allclose(image.grid.grid_to_world, tilted, atol=1e-5)


def test_frames_that_run_downwards_keep_their_order(volume, oblique):
    image = read_image(write_enhanced("a.dcm", volume, oblique, range(8)))
    assert_array_equal(image.data, volume)
    assert_allclose(image.grid.grid_to_world, oblique, atol=1e-5)


@pytest.mark.parametrize("n_slices", [1, 8])
def test_frames_at_one_position_are_time_points(n_slices, volume, tilted, refused):
    volume = volume[..., :n_slices]
    times = np.repeat([1, 0], n_slices)
    write_enhanced(
        "a.dcm", np.dstack([volume + 5, volume]), tilted, [*range(n_slices)] * 2, [(2, 1)] * len(times), times
    )
    refused(lambda: read_image("a.dcm"), "a.dcm", "--channel")
    assert_array_equal(read_image("a.dcm", channel=1).data, 2 * (volume.squeeze() + 5) + 1)


def test_frames_that_make_no_volume_are_named(volume, tilted, refused):
    write_enhanced("gap.dcm", volume, tilted, [0, 1, 2, 3, 5, 6, 7, 8])
    refused(lambda: read_image("gap.dcm"), "gap.dcm", "unevenly", "frame 4")
    write_enhanced("scout.dcm", volume, np.array([*[tilted] * 7, np.eye(4)]), range(8))
    refused(lambda: read_image("scout.dcm"), "scout.dcm", "orientation", "frame 8")
    file = pydicom.dcmread(write_enhanced("short.dcm", volume, tilted, range(8)))
    del file.PerFrameFunctionalGroupsSequence[-1]
    file.save_as("short.dcm")
    refused(lambda: read_image("short.dcm"), "short.dcm", "describes 7")
