"""Headers that contradict themselves, their peers or their files."""

import re
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
from dicom_files import write_slices
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from amala.io.inputs.sources import check_sources, collect_sources, read_image

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def with_forms(volume, qform, sform, sform_code):
    image = nibabel.Nifti1Image(volume, None)
    image.set_sform(sform, sform_code)
    image.set_qform(qform, 1)
    return image


def after_advice(caught):
    """Do to a.nii what the warning says."""
    image = nibabel.load("a.nii")
    exec(re.search(r"image\.set_.*", str(caught[0].message))[0], {"image": image})
    image.to_filename("b.nii")
    return read_image("b.nii").grid


def test_pixdim_against_the_sform_is_named_and_the_advice_mends_it(volume, oblique):
    image = nibabel.Nifti1Image(volume, oblique)
    image.header.set_zooms((2, 2, 9))
    image.to_filename("a.nii")
    with pytest.warns(UserWarning, match=r"a\.nii: .*0\.8 x 1\.1 x 2\.5 .*2 x 2 x 9") as caught:
        assert_allclose(read_image("a.nii").grid.spacing, [0.8, 1.1, 2.5], rtol=1e-6)
    assert_allclose(after_advice(caught).spacing, [2, 2, 9], rtol=1e-5)


@pytest.mark.parametrize(("sform_code", "used"), [(1, "sform"), (2, "qform")])
def test_forms_that_disagree_are_named_and_the_advice_takes_the_other(sform_code, used, volume, oblique):
    mirror = np.diag([-1, 1, 1, 1])
    with_forms(volume, oblique, mirror @ oblique, sform_code).to_filename("a.nii")
    with pytest.warns(UserWarning, match=rf"a\.nii: .*left and right; the {used} is used") as caught:
        grid = read_image("a.nii").grid
    assert_allclose(after_advice(caught).grid_to_world, mirror @ grid.grid_to_world, atol=1e-4)


def test_a_shear_that_the_qform_cannot_hold_is_no_contradiction(volume, oblique):
    tilted = oblique @ [[1, 0, 0, 0], [0, 1, 0.5, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    grid = read_image(with_forms(volume, tilted, tilted, 1)).grid
    assert_allclose(grid.grid_to_world, np.diag([-1, -1, 1, 1]) @ tilted, atol=1e-5)


@pytest.mark.parametrize("factors", [(1e-3,) * 3, (1e3,) * 3, (10,) * 3, (1, 1, 0.1), (1, -1, 1)])
def test_a_header_unlike_its_peers_is_named_alone(factors, save, oblique):
    names = [save(f"s{k}.nii", affine=oblique) for k in range(4)]
    with pytest.warns(UserWarning, match=r"^odd\.nii: ") as caught:
        check_sources(collect_sources([save("odd.nii", affine=oblique * [*factors, 1]), *names]))
    assert not any(name in str(caught[0].message) for name in names)


def test_turns_crops_resolutions_and_storage_are_ordinary(save, volume, oblique):
    turn = nibabel.affines.from_matvec(Rotation.from_rotvec([1, 2, 0]).as_matrix(), [90, 0, 0])
    backwards = nibabel.Nifti1Image(volume, oblique).slicer[:, ::-1]
    names = [save(f"s{k}.nii", affine=oblique) for k in range(8)]
    names += [
        save("turned.nii", affine=turn @ oblique),
        save("slab.nii", volume[..., :2], oblique),
        save("fine.nii", np.kron(volume, np.ones((4, 4, 4), np.int16)), oblique * [0.25, 0.25, 0.25, 1]),
        save("backwards.nii", backwards.get_fdata(), backwards.affine),
    ]
    check_sources(collect_sources(names))
    sizes = [(6, 7), (6, 7), (60, 70)]
    check_sources(collect_sources([save(f"{k}.png", np.eye(*size, dtype=np.uint8)) for k, size in enumerate(sizes)]))


@pytest.mark.parametrize(
    ("sides", "origin"), [([1e200] * 3, 0), ([1e-30] * 3, 0), ([1, 1, 1e-9], 0), ([1] * 3, 1e30)], ids=str
)
def test_a_place_out_of_all_scale_is_refused(sides, origin, volume, refused):
    nrrd.write("a.nrrd", volume, {"space": "LPS", "space directions": np.diag(sides), "space origin": [origin] * 3})
    refused(lambda: read_image("a.nrrd"), "a.nrrd", "1e+12", "correct its header")


@pytest.mark.parametrize("tags", [{"Rows": 8}, {"Rows": 6000, "Columns": 6000}, {"NumberOfFrames": 2}], ids=str)
def test_dicom_that_promises_more_pixels_than_it_holds(tags, volume, refused):
    file = pydicom.dcmread(Path(write_slices("scan", volume, np.eye(4)), "0.dcm"))
    file.update(tags)
    file.save_as("a.dcm")
    refused(lambda: read_image("a.dcm"), "a.dcm", "fewer than")


def test_nrrd_that_skips_more_lines_than_it_has(refused):
    Path("a.nrrd").write_text(
        f"NRRD0004\ntype: uint8\ndimension: 2\nsizes: 2 2\nline skip: {10**7}\nencoding: raw\n\n0123"
    )
    refused(lambda: read_image("a.nrrd"), "a.nrrd", "claims")
