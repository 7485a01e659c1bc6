"""Folders that hold more than the images: labels beside them, other contrasts, BIDS, nnU-Net and the Decathlon."""

import json
from pathlib import Path

import pytest

from amala.io.inputs.conventions import participant_of
from amala.io.inputs.sources import collect_sources

NONE = [None] * 3
T1 = "study/sub-{}/anat/sub-{}_T1w.nii.gz"


@pytest.mark.parametrize("given", ["data", "data/*"])
def test_labels_and_masks_beside_their_images(given, files, found):
    images, labels, masks = (files(f"data/s{{}}{ending}.nii") for ending in ("", "_seg", "_brainmask"))
    Path("data/s1.json").write_text("{}")
    assert found(given, labels="data", masks="data") == (images, labels, masks)
    assert found(given, "took 3 files.*s1_seg", "passed over data/s1_brainmask.*--masks") == (images, labels, NONE)
    assert found(given, "passed over data/s1_seg", masks="data", wants_labels=False) == (images, NONE, masks)
    assert found(images[1:], labels="data").labels == labels[1:]


def test_outlines_called_masks_serve_as_labels_when_asked(files, found):
    images, outlines = files("data/s{}.nii"), files("data/s{}_mask.nii")
    assert found("data", labels="data") == (images, outlines, NONE)
    assert found("data/*_mask.nii") == (outlines, NONE, NONE), "an atlas of the outlines themselves"


def test_an_unknown_ending_is_pointed_out_until_it_is_explained(files, found):
    images, labels = files("data/s{}.nii"), files("data/s{}_drawn.nii")
    assert len(found("data", "several kinds.*_drawn", "their own label maps", labels="data").images) == 6
    assert found("data", labels="data/*_drawn.nii") == (images, labels, NONE)


def test_a_subject_may_be_called_like_a_label_map(files, save, found):
    images = [save("data/GT_7.nii"), *files("data/NYU_{}.nii")]
    save("data/mask.nii")
    Path("data/NYU_4.nii.part").touch()
    assert found("data", "GT_7.nii: taken as an image", "NYU_4.nii.part", "data/mask.nii").images == images


def test_labels_that_nobody_asked_for_stop_nothing(files, save, volume, found):
    images = files("data/s{}.nii")
    save("data/s1_seg.nii", volume[1:])
    assert found("data", "2 of 3 lack", "passed over all.*shape", "s1_seg") == (images, NONE, NONE)


def test_a_folder_for_each_role(files, found):
    images, labels, masks = (files(f"data/{role}/s{{}}.nii") for role in ("images", "labels", "masks"))
    assert found("data", "passed over data/masks/s1") == (images, labels, NONE)
    assert found("data", masks="data") == found("data/*", labels="data", masks="data") == (images, labels, masks)
    classes = files("faces/mask/{}.png") + files("faces/bare/{}.png")
    assert found(classes).images == classes


def test_a_folder_for_each_subject(files, found):
    _, images, _, labels = (files(f"data/B{{}}/B{{}}_{kind}.nii") for kind in ("flair", "t1", "t2", "seg"))
    assert found("data", "took t1 and passed over flair .3 files., t2", labels="data") == (images, labels, NONE)


@pytest.mark.parametrize("names", [["s_0000", "s_0001", "s_0002"], ["t1", "t2", "t3"], ["a", "a_b", "a_2"]])
def test_plain_numbering_is_no_contrast(names, files, found):
    images = files("imagesTr/{}.nii", names)
    assert sorted(found("imagesTr").images) == sorted(images)


@pytest.mark.parametrize("given", ["study", "study/participants.tsv"])
def test_a_bids_root_gives_its_images_and_the_labels_of_its_one_pipeline(given, files, found):
    images, labels = files(T1, "abc"), files("study/derivatives/x/sub-{}/anat/sub-{}_dseg.nii.gz", "abc")
    Path("study/participants.tsv").write_text("participant_id\tage\nsub-a\tn/a\nsub-b\t3\nsub-c\t4\n")
    assert found(given) == (images, labels, NONE)
    assert [participant_of(source.image) for source in collect_sources(given)] == ["sub-a", "sub-b", "sub-c"]
    files("study/derivatives/y/sub-{}/anat/sub-{}_dseg.nii.gz", "abc")
    assert found(given, "2 pipelines").labels == NONE
    assert found(given, labels="study/derivatives/x").labels == labels


def test_bids_subjects_that_go_missing_are_named(files, found):
    images = files(T1)
    files(T1.replace("T1w", "T2w"), "1234")
    files("study/sub-{}/func/sub-{}_task-rest_bold.nii.gz", "1")
    Path("study/participants.tsv").write_text("participant_id\nsub-3\nsub-2\nsub-5\n")
    contrasts = "took T1w and passed over T2w .4 files."
    assert found("study", "no image was found for sub-5$", "bold", "sub-4_T2w").images == images
    assert found("study/sub-*/anat", contrasts, "sub-4_T2w").images == images
    assert found("study/participants.tsv", "sub-5$", "sub-1, sub-4: not listed", "T2w").images == images[:0:-1]
    assert len(found("study/**/anat/*.nii.gz", "several kinds .T1w, T2w").images) == 7


def test_sessions_pair_with_the_derivatives_in_their_own_space(files, found):
    def both(folder, ending):
        return [
            file
            for subject in "12"
            for file in files(f"{folder}/sub-{subject}/ses-{{}}/anat/sub-{subject}_ses-{{}}_{ending}.nii", "ab")
        ]

    images, labels, masks = both("study", "T1w"), both("prep", "dseg"), both("prep", "desc-brain_mask")
    for ending in ("desc-preproc_T1w", "space-MNI152_dseg", "desc-aseg_dseg", "label-GM_probseg"):
        both("prep", ending)
    told = "each session or run.*sub-1, sub-2", "5 more: another label map"
    assert found("study", *told, labels="prep", masks="prep") == (images, labels, masks)


def describe(**fields):
    Path("set/dataset.json").write_text(json.dumps(fields))


def test_nnunet(files, found):
    images, labels = files("set/imagesTr/c_{}_0000.nii.gz"), files("set/labelsTr/c_{}.nii.gz")
    describe(channel_names={"0": "CT"}, numTraining=3)
    assert found("set") == found("set/dataset.json") == found("set/imagesTr", labels="set") == (images, labels, NONE)
    files("set/imagesTr/c_{}_0001.nii.gz")
    tests = files("set/imagesTs/c_9_000{}.nii.gz", "01")
    describe(channel_names={"0": "T1", "1": "T2"}, numTraining=4)
    assert found("set", "imagesTs", "has 3 .* promises 4", "took _0000 and passed over _0001")[:2] == (images, labels)
    assert found("set/imagesTs", "_0001").images == tests[:1]


def test_the_decathlon_pairs_as_its_description_says(files, found, refused):
    images, labels = files("set/imagesTr/c_000{}.nii.gz", "012"), files("set/labelsTr/{}.nii.gz", "zyx")
    pairs = [{"image": f".{image[3:]}", "label": f".{label[3:]}"} for image, label in zip(images, labels, strict=True)]
    describe(modality={"0": "MRI"}, numTraining=3, training=pairs)
    assert found("set") == (images, labels, NONE)
    describe(modality={"0": "MRI"}, numTraining=3, training=[*pairs[:2], {"image": "./imagesTr/lost.nii.gz"}])
    assert found("set", "c_0002.*not in dataset.json", "lacks ./imagesTr/lost")[:2] == (images[:2], labels[:2])
    Path("set/dataset.json").write_text("{")
    refused(lambda: found("set"), "dataset.json", "JSON")
