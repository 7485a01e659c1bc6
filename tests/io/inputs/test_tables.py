"""Tables of images, labels and masks, in files and in memory."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import amala
from amala.io.inputs.sources import labels_or_target

IMAGES = ["a.png", "b.png", "c.png"]
NONE = [None] * 3


@pytest.fixture(autouse=True)
def pictures(files):
    files("{}.png", "abcxyzm")


def table(text):
    Path("t.csv").write_text(text.replace("|", "\n"))
    return "t.csv"


@pytest.mark.parametrize("blank", ["", " ", "n/a", "NA", "#N/A", "-", "."])
def test_labels_and_masks_come_with_their_rows(blank, found):
    study = table(f"Label,Scan,brain mask|{blank},a.png,{blank}|y.png,b.png,m.png|x.png,c.png")
    expected = IMAGES, [None, "y.png", "x.png"], [None, "m.png", None]
    assert found(study) == found(study, labels=study, masks=study) == expected
    assert found(IMAGES[::-1], labels=study).labels == expected[1][::-1]


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ('image,note,label|a.png,"moved,|again",x.png|b.png,,y.png|c.png,,z.png', ()),
        ('note,image,label|"one|two, three, four",a.png,x.png|,b.png,y.png|,c.png,z.png', ()),
        ('image,label,note|a.png,x.png,"|b.png,y.png,"|c.png,z.png,', ()),
        ('image,label,note|a.png,x.png,"5 inch|b.png,y.png,|c.png,z.png,', ()),
        ("#,image,label|#1,a.png,x.png|#2,b.png,y.png|#3,c.png,z.png", ()),
        ("Scans of 2020/21|file,path,seg|a.png,./a.png,x.png|b.png,./b.png,y.png|c.png,./c.png,z.png", ()),
        ("image,label|a.png,x.png|#m.png,m.png|image,label|b.png,y.png|c.png,z.png", ()),
        ("image,label,age|,,years|a.png,x.png,1|b.png,y.png,2|c.png,z.png,3", ["line 2: no image"]),
        ("image,label|,m.png|a.png,x.png|b.png,y.png|c.png,z.png|n/a,m.png", ["line 2, line 6: no image"]),
        ("id,image,label|1,a.png,x.png|2,b.png,y.png|3,c.png,z.png|#4,m.png,", ["line 5: a # begins"]),
        ("image,label,t2|a.png,x.png,m.png|b.png,y.png,|c.png,z.png,", ["column 't2'"]),
    ],
)
def test_untidy_rows(text, told, found):
    assert found(table(text), *told) == (IMAGES, ["x.png", "y.png", "z.png"], NONE)


def test_a_first_line_that_may_be_a_path_is_not_silently_a_title(found):
    assert found(table("My cohort|a.png|b.png|c.png")).images == IMAGES
    assert found(table("scans/d.pgn|a.png|b.png|c.png"), "line 1 .'scans/d.pgn'").images == IMAGES


def test_a_column_of_classes_is_no_column_of_labels(found):
    Path("cat").mkdir()
    assert found(table("image,label|a.png,cat|b.png,dog|c.png,cat")) == (IMAGES, NONE, NONE)


def test_rows_outrank_names_but_not_silently(files, found):
    labels = files("{}_seg.png", "bac")
    study = table("|".join(["image,label", *map(",".join, zip(IMAGES, labels, strict=True))]))
    assert found(study, "b_seg.png: is paired with a.png by its row.*2 such").labels == labels


def test_a_lost_label_map_is_named(found, refused):
    study = table("image,label|a.png,lost.png|b.png,y.png|c.png,z.png")
    refused(lambda: found(study, labels=study), "line 2", "lost.png")
    assert found(study, "passed over all the label maps.*lost.png").images == IMAGES
    assert found(table("image,label|a.png,gone.png|b.png,|c.png,"), "gone.png").images == IMAGES
    assert found(table("image,label|a.png,|b.png,|c.png,"), "names no label map", labels="t.csv").labels == NONE


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, ""])
def test_tables_in_memory(gap, found, refused):
    columns = {"age": [1, 2, 3], "image": list(map(Path, IMAGES)), "label": [gap, "y.png", "x.png"]}
    frame, expected = pd.DataFrame(columns), (IMAGES, [None, "y.png", "x.png"], NONE)
    assert found(frame) == found(columns) == found(frame.to_dict("records")) == expected
    assert found(frame["image"], labels=frame["label"], masks=pd.Series([np.nan] * 3)) == expected
    refused(lambda: found(frame["label"]), "image 0", "missing")


def test_columns_whose_rows_and_names_disagree_are_refused(files, found, refused):
    frame = pd.DataFrame({"image": IMAGES, "label": files("{}_seg.png", "bac")})
    refused(lambda: found(frame["image"], labels=frame["label"]), "a_seg.png", "another row")


@pytest.mark.filterwarnings("error")
def test_classes_are_no_label_maps():
    Path("cat").mkdir()
    for y in (None, [0, 1], ["cat", "cat"], np.eye(2), pd.Series(["cat", "dog"]), pd.DataFrame({"age": [1, 2]})):
        assert labels_or_target(None, y) is None


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_label_maps_in_the_place_of_y_are_voted(population):
    atlas, images, labels = amala.Atlas(n_iter=2, random_state=0), population.images[:3], population.labels[:3]
    expected = atlas.fit(images, labels=labels).label_map_
    with pytest.warns(UserWarning, match="second argument"):
        atlas.fit_transform(images, list(labels))
    np.testing.assert_array_equal(atlas.label_map_, expected)
