"""Pairs that folders, contrasts or containers speak against, and columns that name no files."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from amala.io.inputs.conventions import LABELS
from amala.io.inputs.listing import Lister
from amala.io.inputs.sources import collect_sources, find_partners


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("image", "label", "usual", "odd"),
    [
        ("s{}/@/t1.nii", "s{}/@/seg.nii", "visit1", "visit2"),
        ("s{}/@/t1.nii", "s{}/@/seg.nii", "pre", "post"),
        ("i/@/{}.nii", "l/@/{}.nii", "pat", "ctl"),
        ("pat_ctl/@_images/s{}.nii", "pat_ctl/@_labels/s{}.nii", "pat", "ctl"),
        ("i/@_0{}.nii", "l/@_0{}_seg.nii", "PD", "CT"),
        ("i/s{}_@.nii", "l/s{}_@_seg.nii", "t1", "t2"),
        ("i/@/s{}.nii", "l/s{}_@_seg.nii", "t1", "t2"),
    ],
)
def test_the_one_pair_that_disagrees_is_named(image, label, usual, odd, seed, files, found):
    rng = np.random.default_rng(seed)
    first, *rest = rng.permutation(9)[:4] + 1
    images = files(image.replace("@", usual), [first, *rest])
    labels = files(label.replace("@", odd), [first]) + files(label.replace("@", usual), rest)
    told = f"{labels[0]}: is paired with {images[0]}.*1 such"
    for given in (labels, label.replace("@", "*").replace("{}", "?"), set(labels)):
        with pytest.warns(UserWarning) as caught:
            collect_sources(images, labels=given)
        assert any(re.search(told, str(each.message).replace("\\", "/")) for each in caught)
    assert found({"image": images, "label": labels}, told).labels == labels


def test_pairs_that_all_disagree(files, found):
    images, labels = files("s{}/visit1/t1.nii"), files("s{}/visit2/seg.nii")
    found(images, "3 such", labels=labels)
    found(files("i/pat/1.nii", "1") + files("i/ctl/2.nii", "2"), "2 such", labels=files("l/{}.nii", ["ctl/1", "pat/2"]))


@pytest.mark.parametrize(
    ("images", "labels"),
    [
        (["s1_flair", "s2_flair"], ["s1_t1_seg", "s2_t1_seg"]),
        (["s1_t1", "s2_t1"], ["s1_seg", "s2_t1_seg"]),
        (["pat/s1", "ctl/s2"], ["pat/s1", "ctl/s2"]),
        (["site1/s1", "site2/s2"], ["anna/s1", "ben/s2"]),
    ],
)
def test_words_of_one_side_are_no_disagreement(images, labels, files, found):
    labels = files("drawn/{}.nii", labels)
    assert found(files("raw/{}.nii", images), labels="drawn").labels == labels


def test_indexes_that_differ_are_told_unless_names_settle_it(files, found, volume):
    frame = pd.DataFrame({"image": files("{}.nii", "abc"), "label": files("{}.nii", "xyz")})
    shuffled = frame.sample(frac=1, random_state=0)
    found(shuffled["image"], labels=shuffled["label"])
    for images in (shuffled["image"], shuffled[["image"]], pd.Series([volume] * 3, shuffled.index)):
        found(images, "indexes differ", labels=frame["label"])
    found({"image": shuffled["image"], "label": frame["label"]}, "indexes differ", "indexes differ")
    found(frame["image"], labels=pd.Series(files("{}_seg.nii", "abc"), shuffled.index))
    with pytest.warns(UserWarning, match="indexes differ"):
        find_partners(Lister().listing(shuffled["image"]).entries, shuffled["image"], frame["label"], LABELS, None)


def test_sets_pair_by_name_alone(files, found, refused, volume):
    images, labels = files("{}.nii", "abc"), files("{}.nii", "xyz")
    for one, other in ((set(images), set(labels)), (set(images), labels), (images, frozenset(labels))):
        refused(lambda one=one, other=other: found(one, labels=other), "pairs with no image")
    refused(lambda: found([volume] * 3, labels=set(labels)), "a set has no order")
    refused(lambda: found(set(images), labels=[None, *labels[1:]]), "a set has no order")
    refused(lambda: found({"image": set(images), "label": labels}), "a set has no order")
    result = found(set(images), labels=set(files("{}_seg.nii", "abc")))
    assert result.labels == [name.replace(".", "_seg.") for name in result.images]


@pytest.mark.parametrize("heading", ["label", "segmentation", "mask"])
@pytest.mark.parametrize("cells", ["l/x,l/y,l/x", "l\\x,,", "x,y,z", "a_seg,b_seg,", "x.roi,x.roi,y.roi"])
def test_a_column_that_names_no_image_files_is_told(heading, cells, files, found):
    rows = map(",".join, zip(files("{}.nii", "abc"), cells.split(","), strict=True))
    Path("t.csv").write_text("\n".join([f"image,{heading}", *rows]))
    assert not any(found("t.csv", f"passed over column '{heading}'").labels)


@pytest.mark.parametrize("cells", [["AD", "CN", "AD"], [0, 1, 2], [0.5, 1.5, 1e-9], ["AD", "n/a", "CN"]])
def test_classes_and_scores_are_passed_over_without_a_word(cells, files, found):
    assert not any(found({"image": files("{}.nii", "abc"), "label": cells}).labels)
