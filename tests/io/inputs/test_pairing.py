import itertools

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_array_equal

from amala.io.inputs.sources import check_sources, collect_sources


def partners(inputs, labels):
    return [source.labels and source.labels.origin for source in collect_sources(inputs, labels=labels)]


def test_labels_pair_by_name_whatever_the_extension_and_order(save):
    images = [save("images/b.nii"), save("images/a.nii.gz")]
    labels = [save("labels/A.nii"), save("labels/b.nii.gz")]
    assert partners(images, labels) == partners(images, "labels") == labels[::-1]


def test_namesakes_pair_by_their_folders(save):
    images = [save("images/a/t1.nii"), save("images/b/t1.nii")]
    labels = [save("labels/a/t1.nii"), save("labels/b/t1.nii")]
    assert partners(images[::-1], "labels") == partners(images[::-1], ".") == labels[::-1]


def test_only_two_lists_pair_in_order(save, refused):
    images = [save("images/a.nii"), save("images/b.nii")]
    labels = [save("labels/y.nii"), save("labels/x.nii")]
    assert partners(images, labels) == labels
    assert partners(images, [None, labels[0]]) == [None, labels[0]]
    refused(lambda: partners(images, "labels"), "x.nii", "pairs with no image")
    refused(lambda: partners("images", labels), "y.nii", "pairs with no image")


def test_spare_labels_must_belong_to_images_that_were_left_out(save, refused):
    for name in "abc":
        save(f"images/{name}.nii")
        save(f"labels/{name}.nii")
    assert partners(["images/c.nii", "images/a.nii"], "labels") == ["labels/c.nii", "labels/a.nii"]
    save("labels/d.nii")
    refused(lambda: partners("images", "labels"), "d.nii", "pairs with no image")


def test_an_image_without_labels_is_named(save):
    images = [save("a.nii"), save("b.nii")]
    with pytest.warns(UserWarning, match="a.nii: has no label map"):
        assert partners(images, save("labels/b.nii")) == [None, "labels/b.nii"]


def test_arrays_must_be_as_many_as_their_labels(volume, refused):
    refused(lambda: collect_sources(volume, labels=volume[:4]), "4 label maps", "6 images")


def test_one_mask_serves_all_and_hides_voxels(volume):
    mask = volume[0] > 100
    observed = [source.read().data for source in collect_sources(volume, masks=mask)]
    assert_array_equal(observed, np.where(mask, volume, np.nan))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_labels_stored_in_another_orientation_are_turned(order, volume, oblique):
    labels = nibabel.Nifti1Image(volume % 5, oblique).as_reoriented(np.c_[order, [-1, 1, -1]])
    (source,) = collect_sources([nibabel.Nifti1Image(volume, oblique)], labels=[labels])
    assert_array_equal(source.read_labels().data, volume % 5)


def test_a_png_mask_lies_on_a_2d_scan_as_in_itk(save, volume):
    mask = save("mask.png", (volume[0] % 2).astype(np.uint8))
    sitk.WriteImage(sitk.ReadImage(save("a.png")), "a.nii")
    (source,) = collect_sources("a.nii", masks=mask)
    assert_array_equal(np.isfinite(source.read().data), volume[0].T % 2)


@pytest.mark.parametrize("scale", [1, 0.018])
def test_a_mask_may_be_off_by_rounding_and_no_more(scale, save, volume, oblique, refused):
    oblique[:3] *= scale
    image, mask = save("a.nii", affine=oblique), volume % 2
    close, far = oblique.copy(), oblique.copy()
    close[:3] += 1e-7
    far[1, 3] += 5 * scale
    (source,) = collect_sources(image, masks=save("close.nii", mask, close))
    assert_array_equal(np.isfinite(source.read().data), mask)
    sources = collect_sources(image, masks=save("far.nii", mask, far))
    refused(lambda: check_sources(sources, minimum=1), "far.nii", "a.nii", f"{5 * scale:.3g} mm")
    refused(sources[0].read, "far.nii")


@pytest.mark.filterwarnings("ignore:.*qform and sform disagree")
def test_a_mask_moved_in_its_sform_alone_is_refused(save, volume, oblique, refused):
    mask = nibabel.Nifti1Image(volume % 2, oblique)
    mask.set_qform(oblique, 1)
    image = save("a.nii", affine=oblique)
    oblique[0, 3] += 5
    mask.set_sform(oblique, 2)
    refused(collect_sources(image, masks=[mask])[0].read, "mask 0", "5 mm")
