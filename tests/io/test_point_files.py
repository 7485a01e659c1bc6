"""Files of points as people and Slicer write them, and whose they are."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from simulated import save_scans

from amala import InputError
from amala.io.inputs.sources import collect_sources
from amala.io.points.files import read_one, read_sets
from amala.io.points.landmarks import with_landmarks

PLACES = np.array([[-1.5, -2, 3], [-4, -5.25, 6]])
FCSV = "{}# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
LPS_ROWS = "0,-1.5,-2,3,0,0,0,1,1,1,0,tip,,\n1,-4,-5.25,6,0,0,0,1,1,1,0,base,,\n"
RAS_ROWS = LPS_ROWS.replace("-", "")


def markups(places, names=("tip", "base"), **more):
    points = [{"label": name, "position": list(place)} for name, place in zip(names, places, strict=True)]
    return json.dumps({"markups": [{"type": "Fiducial", "controlPoints": points, **more}]})


SPELLINGS = {
    "plain.csv": "landmark,x,y,z\ntip,-1.5,-2,3\nbase,-4,-5.25,6",
    "reordered.tsv": "Z\tName\tY\tX\n3\ttip\t-2\t-1.5\n6\tbase\t-5.25\t-4",
    "german.csv": "Punkte\n\nMarke;X [mm];Y [mm];Z [mm]\ntip;-1,5;-2;3\nbase;-4;-5,25;6",
    "microns.csv": "label,x (µm),y (µm),z (µm)\ntip,-1500,-2000,3000\nbase,-4000,-5250,6000",
    "slicer_ras.csv": "label,r,a,s,defined\ntip,1.5,2,3,1\nbase,4,5.25,6,1",
    "slicer_lps.csv": "label,l,p,s,defined\ntip,-1.5,-2,3,1\nbase,-4,-5.25,6,1",
    "wide.csv": "tip_x,tip_y,tip_z,base_x,base_y,base_z\n-1.5,-2,3,-4,-5.25,6",
    "lps.fcsv": FCSV.format("# CoordinateSystem = LPS\n") + LPS_ROWS,
    "one.fcsv": FCSV.format("# CoordinateSystem = 1\n") + LPS_ROWS,
    "zero.fcsv": FCSV.format("# CoordinateSystem = 0\n") + RAS_ROWS,
    "unstated.fcsv": FCSV.format("") + RAS_ROWS,
    "default.mrk.json": markups(PLACES),
    "ras.mrk.json": markups(PLACES * [-1, -1, 1], coordinateSystem="RAS"),
    "microns.mrk.json": markups(PLACES * 1000, coordinateUnits=["um", "UCUM", "micrometer"]),
}


def written(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_points(name, tmp_path):
    marks = read_one(written(tmp_path / name, SPELLINGS[name]))
    assert marks.names == ("tip", "base")
    assert_allclose(marks.places, PLACES)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("blank.csv", "label,x,y,z\ntip,,,\nbase,-4,-5.25,6"),
        ("words.csv", "label,x,y,z\ntip,NA,NA,NA\nbase,-4,-5.25,6"),
        ("unset.csv", "label,l,p,s,defined\ntip,0,0,0,0\nbase,-4,-5.25,6,1"),
        ("unset.fcsv", FCSV.format("") + RAS_ROWS.replace("tip,,", "tip,,,0,0").replace("base,,", "base,,,2,0")),
        ("skipped.mrk.json", markups(PLACES).replace('"tip",', '"tip", "positionStatus": "missing",')),
    ],
)
def test_a_point_that_was_not_placed_is_missing(name, text, tmp_path):
    assert_array_equal(read_one(written(tmp_path / name, text)).places, [[np.nan] * 3, PLACES[1]])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "1,2\n3,4", "no headings"),
        ("a.csv", "x,y\n", "no points"),
        ("a.csv", "x,y\n1,", "line 2: y is ''"),
        ("a.csv", "x,y\n1,inf", "not a number"),
        ("a.csv", "x,y\n1,5,2,5", "more cells"),
        ("a.csv", "x;y\n1,234;987", "thousands"),
        ("a.csv", "x,y,x\n1,2,3", "2 columns for x"),
        ("a.csv", "name,x1,y1,x2\na,1,2,3", "0 columns for y of point 2"),
        ("a.csv", "name,x1,y1\na,1,2\na,3,4", "line 2 and line 3"),
        ("a.csv", "image,x,y\na,1,2\n,3,4", "line 3.*blank"),
        ("a.csv", "x (in),y (in)\n1,2", "use mm"),
        ("a.fcsv", FCSV.format("# CoordinateSystem = 2\n") + LPS_ROWS, "not LPS or RAS"),
        ("a.mrk.json", "{", "cannot be read"),
        ("a.mrk.json", "[]", "not a markups file"),
        ("a.mrk.json", '{"markups": [3]}', "damaged"),
        ("a.mrk.json", markups(PLACES[:, :2]), "three numbers"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(name, text, cause, tmp_path):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read_sets(written(tmp_path / name, text))


def scans(folder, *names):
    return collect_sources(save_scans(folder, np.ones((len(names), 8, 8, 8)), names=[f"{x}.nii" for x in names]))


def heights(sources):
    return [source.landmarks and source.landmarks.places[0, 2] for source in sources]


@pytest.mark.parametrize(
    ("images", "files"),
    [
        (("s1", "s10"), ("s1", "s10")),
        (("s1", "s01"), ("s1", "s01")),
        (("s01", "s02"), ("S1_landmarks", "S2_landmarks")),
        (("007", "008"), ("7.0", "8")),
        (("a/t1", "b/t1"), ("a/points", "b/points")),
        (("sub-a_ses-1_T1w", "sub-b_ses-1_T1w"), ("sub-a", "sub-b")),
    ],
)
def test_files_pair_by_name(images, files, tmp_path):
    for height, name in enumerate(files, start=1):
        written(tmp_path / f"points/{name}.csv", f"x,y,z\n-1,-1,{height}")
    assert heights(with_landmarks(scans(tmp_path, *images[::-1]), tmp_path / "points")) == [2, 1]


@pytest.mark.filterwarnings("ignore:.*names alone")
@pytest.mark.parametrize("heading", ["image", "Subject ID", "name", "id"])
def test_rows_pair_by_name_and_landmarks_by_theirs(heading, tmp_path):
    rows = "elsewhere/b.nii.gz,p,-1,-1,2\nelsewhere/b.nii.gz,q,-1,-1,4\nA,q,-1,-1,3\nA,P,-1,-1,1"
    table, sources = written(tmp_path / "all.csv", f"{heading},landmark,x,y,z\n{rows}"), scans(tmp_path, "a", "b")
    for given in (table, pd.read_csv(table), pd.read_csv(table, index_col=0)):
        assert heights(with_landmarks(sources, given)) == [3, 4]  # of q, which the first image has first


def test_a_row_of_another_folder_is_taken_only_for_want_of_its_own(tmp_path):
    given = {"test/a.nii": PLACES[1:], "train/a.nii": PLACES[:1], "test/b.nii": PLACES[1:]}
    with pytest.warns(UserWarning, match="passed over.*test/a|names alone.*test/b") as caught:
        assert heights(with_landmarks(scans(tmp_path / "train", "a", "b"), given)) == [3, 6]
    assert len(caught) == 2


def test_all_that_is_missing_or_spare_is_named(tmp_path):
    given = {"a": {"p": PLACES[0], "q": PLACES[1]}, "b": {"q": PLACES[1]}, "other": PLACES}
    with pytest.warns(UserWarning) as caught:
        with_landmarks(scans(tmp_path, "a", "b", "c"), given)
    said = " ".join(str(warning.message) for warning in caught)
    assert "c.nii: has no landmarks" in said and "['other']" in said and "b (p)" in said


def test_slicers_own_labels_match_by_number(tmp_path):
    written(tmp_path / "points/a.mrk.json", markups(PLACES, ["F-1", "F-2"]))
    written(tmp_path / "points/b.mrk.json", markups(PLACES, ["F_1-2", "F_1-1"]))
    with pytest.warns(UserWarning, match="by their numbers"):
        assert heights(with_landmarks(scans(tmp_path, "a", "b"), tmp_path / "points")) == [3, 6]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"a": PLACES}, "could be the landmarks of"),
        ({"a_t1": PLACES, "A-T1": PLACES}, "both"),
        ({"b": PLACES}, "pairs with no image"),
        ([PLACES], "cannot pair in order"),
        ([PLACES, PLACES[:1]], "name the points"),
        ([{"p": PLACES[0]}, {"q": PLACES[0]}], "same name"),
        ([PLACES[:, :2]] * 2, "2D points"),
        ([PLACES * [-1, -1, 1]] * 2, "RAS and LPS"),
        ([PLACES * 100] * 2, "outside"),
        ([PLACES * [1, 1, np.nan]] * 2, "is no place"),
        ([PLACES * np.nan] * 2, "every point is missing"),
        (3, "must be a path"),
        ("nowhere.csv", "no such file"),
    ],
)
def test_doubtful_landmarks_are_refused(given, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        with_landmarks(scans(tmp_path, "a_t1", "a_t2"), given)
