import itertools
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from amala.io.inputs.entries import Entry
from amala.io.inputs.matching import match_names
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


SPELLINGS = [
    ("images/s{}.nii", "labels/s{}_seg.nii.gz"),
    ("images/s{}_T1.nii", "labels/S{}-manual.nii"),
    ("images/volume-{}.nii", "labels/segmentation-{}.nii"),
    ("images/case{}.nii", "labels/label_00{}.nii"),
    ("images/c_{}_0000.nii", "labels/c_{}.nii"),
    ("data/s{}/t1.nii", "data/s{}/seg.nii"),
    ("data/s{}/mri/orig.nii", "drawn/s{}_seg.nii"),
    ("images/s{}/t1.nii", "labels/s{}/t1.nii"),
    ("a/sub-{}/anat/sub-{}_desc-preproc_T1w.nii", "b/sub-{}/anat/sub-{}_space-orig_desc-aseg_dseg.nii"),
]


@given(st.sampled_from(SPELLINGS), st.lists(st.integers(0, 120), min_size=1, max_size=8, unique=True), st.data())
@settings(max_examples=200)
def test_a_name_finds_its_own_partner_whatever_else_is_there_and_in_any_order(spelling, everyone, data):
    some = st.lists(st.sampled_from(everyone), min_size=1, unique=True)
    chosen = data.draw(some), data.draw(some)
    images, labels = (
        {number: Entry.of_file(Path(pattern.replace("{}", str(number)))) for number in numbers}
        for pattern, numbers in zip(spelling, chosen, strict=True)
    )
    match = match_names(list(images.values()), list(labels.values()))
    if images.keys() & labels.keys():
        assert not match.doubts
        assert match.partners == [[labels[number]] if number in labels else [] for number in images]
    elif spelling[1] != "labels/s{}/t1.nii":  # namesakes with nothing closer are taken for pairs
        assert not match.is_credible


@pytest.mark.parametrize(("image", "label"), SPELLINGS)
def test_suffixes_and_folders_pair_without_a_word(image, label, files, found, refused):
    images, labels = files(image, [1, 2, 10]), files(label, [1, 2, 10])
    assert found(images, labels=labels).labels == found(images, labels=label.split("/")[0]).labels == labels
    assert found(images, *["paired by name"] * ("t1" not in label), labels=labels[::-1]).labels == labels
    refused(lambda: found(images, labels=labels[1:] + files(label, [11])), "11", "pairs with no image")


def test_a_guess_is_told(files, save, found):
    images = files("images/s{}_raw.nii")
    labels = [save(f"labels/{name}.nii") for name in ("s1_jd", "s2_ab", "s3_jd_final")]
    assert found("images", "a part of their names: s1_jd with s1_raw", labels="labels")[:2] == (images, labels)


def test_the_labels_of_another_visit_are_refused(files, found, refused):
    files("images/s{}_visit1.nii")
    files("labels/s{}_visit2_seg.nii")
    refused(lambda: found("images", labels="labels"), "pairs with no image")
    images, labels = files("s{}_left.nii"), files("s{}_left_seg.nii", "12") + files("s{}_right_seg.nii", "3")
    refused(lambda: found(images, labels=labels), "s3_right_seg", "pairs with no image")


def test_names_without_numbers(files, found, refused):
    images, labels = files("{}.nii", ["al", "bo", "cy"]), files("{}Seg.nii", ["al", "bo", "cy", "di"])
    assert found(images, "paired by name", labels=labels[2::-1]).labels == labels[:3]
    refused(lambda: found(images, labels=[*labels[:2], labels[3]]), "diSeg", "cy.nii")
    labels[2:] = files("{}.nii", ["redrawn"])
    assert found(images, "redrawn.nii: is paired with cy.nii by its place", labels=labels).labels == labels


def test_names_that_say_little_leave_the_order_alone(files, found):
    images, drawn = files("images/s{}.nii"), files("drawn{}.nii")
    assert found(images, labels=drawn).labels == drawn
    assert found(images, labels=(labels := files("drawn{}.nii", "987"))).labels == labels
    assert found(images, "by its place in the list.*2 such", labels=drawn[::-1]).labels == drawn[::-1]
    assert found(images, "s4_seg.*3 such", labels=(labels := files("s{}_seg.nii", "456"))).labels == labels
    assert found(images, "more than one image", labels=(labels := files("{}.nii", "xyx"))).labels == labels


def test_a_mask_named_after_one_subject(files, save, found):
    images, own, shared = files("images/s{}.nii"), save("own/s2_mask.nii"), save("brain_mask.nii")
    assert found(images, masks=shared).masks == found("images", masks="*_mask.nii").masks == [shared] * 3
    assert found(images, "2 of 3 lack", masks="own/*.nii").masks == [None, own, None]
    assert found(images, "s2_mask.nii: masks all 3", masks=own).masks == [own] * 3


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_cropped_labels_get_their_margin_back(order, volume, oblique):
    window, expected = np.s_[1:4, :5, 3:], np.zeros_like(volume)
    expected[window] = volume[window]
    cropped = nibabel.Nifti1Image(volume, oblique).slicer[window].as_reoriented(np.c_[order, [-1, 1, -1]])
    (source,) = collect_sources([nibabel.Nifti1Image(volume, oblique)], labels=[cropped])
    assert_array_equal(source.read_labels().data, expected)


@pytest.mark.parametrize("start", [(0, 0, 0), (1.4, 1, 1), (4, 1, 1), (-1, 1, 1)])
def test_a_smaller_map_must_lie_within_the_image_on_its_lattice_and_say_where(start, volume, oblique, refused):
    labels = nibabel.Nifti1Image(volume[:3, :4, :5], oblique @ nibabel.affines.from_matvec(np.eye(3), start))
    (source,) = collect_sources([nibabel.Nifti1Image(volume, oblique)], labels=[labels])
    refused(source.check, "label map 0", "(3, 4, 5)")
