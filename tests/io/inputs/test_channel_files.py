"""Which files are the channels of which subject."""

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from amala import InputError
from amala.io.inputs.sources import check_sources, collect_sources

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*lack that channel")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Each file holds a ramp plus its number among those that are written."""
    monkeypatch.chdir(tmp_path)

    def write(*names, shape=(4, 5, 6)):
        for number, name in enumerate(names):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            data = np.arange(np.prod(shape), dtype=np.int16).reshape(shape) + number
            nibabel.save(nibabel.Nifti1Image(data, np.eye(4)), f"{name}.nii")

    return write


def found(inputs, channel="all", **options):
    sources = collect_sources(inputs, channel=channel, **options)
    check_sources(sources, 1)
    numbers = [[image and int(image.data.min()) for image in source.read_channels()] for source in sources]
    return [own.name for own in sources[0].channels], numbers


@pytest.mark.parametrize(
    ("names", "inputs", "channels"),
    [
        (["a/s1_t1", "a/s1_flair", "a/s2_t1", "a/s2_flair"], "a", ["t1", "flair"]),
        (["a/s1/T1", "a/s1/T2", "a/s2/T1", "a/s2/T2"], "a", ["T1", "T2"]),
        (["a/s1_ch2", "a/s1_ch10", "a/s2_ch2", "a/s2_ch10"], "a", ["ch2", "ch10"]),
        (["a/x_dapi", "a/x_gfp", "a/y_dapi", "a/y_gfp"], "a", ["dapi", "gfp"]),
        (["a/C1-s1", "a/C2-s1", "a/C1-s2", "a/C2-s2"], "a", ["C1", "C2"]),
        (["a/p0/dapi", "a/p0/gfp", "a/p1/dapi", "a/p1/gfp"], "a/*/*", ["dapi", "gfp"]),
        (["a/s1_t1", "a/s1_flair", "b/s2_T1w", "b/s2_FLAIR"], ["a", "b"], ["t1", "flair"]),
        (["pd/s1", "fa/s1", "pd/s2", "fa/s2"], ["pd", "fa"], ["pd", "fa"]),
        (["x/all/s1", "b/all/s1", "x/all/s2", "b/all/s2"], ["x/all", "b/all"], ["x", "b"]),
        (["b/s1_T2", "a/s1_T1", "b/s2_T2", "a/s2_T1"], ["b", "a"], ["T2", "T1"]),
        ([f"a/imagesTr/c_{case}_000{k}" for case in (1, 2) for k in (0, 1)], "a", ["0", "1"]),
        ([f"a/sub-{k}/anat/sub-{k}_{end}" for k in (1, 2) for end in ("acq-x_T1w", "FLAIR")], "a", ["T1w", "FLAIR"]),
    ],
)
def test_layouts(write, names, inputs, channels):
    write(*names)
    assert found(inputs) == (channels, [[0, 1], [2, 3]])
    assert found(inputs, channels[::-1]) == (channels[::-1], [[1, 0], [3, 2]]) == found(inputs, [1, 0])
    assert found(inputs, channels[1].upper()) == ([], [[1], [3]])


def test_a_table_with_gaps_keeps_its_rows_and_labels(write, tmp_path):
    write("p", "q", "r", "s", "t", "u")
    (tmp_path / "list.csv").write_text("id;image;FLAIR;label\n1;p.nii;q.nii;t.nii\n2;n/a;r.nii;u.nii\n3;s.nii;;\n")
    assert found("list.csv") == (["image", "FLAIR"], [[0, 1], [None, 2], [3, None]])
    sources = collect_sources("list.csv", channel="all")
    assert [source.labels and source.labels.stem for source in sources] == ["t", "u", None]
    (tmp_path / "list.csv").write_text("T1,FLAIR\np.nii,q.nii\nr.nii,gone.nii\n")
    with pytest.raises(InputError, match=r"list\.csv, line 3: no such file or folder: gone\.nii"):
        found("list.csv")


def test_a_heading_that_names_a_folder_is_no_row_and_a_wrong_column_is_no_gap(write, tmp_path):
    write("t1/a", "flair/a", "t1/b", "flair/b")
    table = tmp_path / "list.csv"
    table.write_text("id,t1,flair\np,t1/a.nii,flair/a.nii\nq,t1/b.nii,\n")
    with pytest.warns(UserWarning, match=r"b\.nii: has no flair; 1 of 2 subjects"):
        assert found("list.csv") == (["t1", "flair"], [[0, 1], [2, None]])
    table.write_text("id,t1\np,t1/a.nii\n")
    assert len(collect_sources("list.csv")) == 1
    table.write_text("id,t1,flair\np,,t1/a.nii\n")
    assert found("list.csv", known_channels=["t1", "flair"])[1] == [[None, 0]]
    table.write_text("id,t1,flair\np,t1/a.nii,other/a.nii\n")
    with pytest.raises(InputError, match=r"no such file or folder: other/a\.nii"):
        found("list.csv")


def test_stains_that_were_saved_in_colour(tmp_path):
    for number, name in enumerate(["s1_dapi", "s1_gfp", "s2_dapi", "s2_gfp"]):
        Image.fromarray(np.arange(30, dtype=np.uint8).reshape(5, 6) + number).convert("RGB").save(
            tmp_path / f"{name}.png"
        )
    assert found(tmp_path, ["dapi", "gfp"]) == (["dapi", "gfp"], [[0, 1], [2, 3]])
    with pytest.warns(UserWarning, match="if dapi, gfp are channels of one subject, name them"):
        assert found(tmp_path)[0] == ["red", "green", "blue"]


def test_what_the_user_says_of_new_images_counts(write):
    write("c_1_0001", "c_1_0002", "s_t1")
    numbered, named = {"known_channels": ["1", "2"]}, {"known_channels": ["T1w", "FLAIR"]}
    assert found(["c_1_0001.nii", "c_1_0002.nii"], (1, 2), **numbered)[1] == [[0, 1]]
    assert found("c_1_0001.nii", (1, 2), **numbered)[1] == [[0, None]] == found("c_1_0001.nii", 1, **numbered)[1]
    assert found("s_t1.nii", "FLAIR", **named)[1] == [[None, 2]]
    write("both", shape=(4, 5, 6, 2))
    assert found("both.nii", ("FLAIR", "T1w"), **named)[1] == [[1, 0]] and found("both.nii", 1, **named)[1] == [
        [None, 1]
    ]
    assert found("both.nii", (1, 0), known_channels=["0", "1"])[1] == [[1, 0]]
    with pytest.raises(InputError, match=r"the atlas has T1w, FLAIR, so --channel .* cannot be T2w"):
        found("both.nii", "T2w", **named)


def test_channels_within_a_file(write):
    write("a", shape=(4, 5, 6, 3))
    assert found("a.nii") == (["0", "1", "2"], [[0, 1, 2]]) and found("a.nii", (2, 0)) == (["2", "0"], [[2, 0]])
    pages = np.arange(60, dtype=np.uint8).reshape(2, 5, 6)
    tifffile.imwrite("b.tif", pages, imagej=True, metadata={"axes": "CYX"})
    assert found("b.tif") == (["0", "1"], [[0, 30]])


def test_new_images_find_their_place_among_the_atlas_channels(write):
    write("flair/s1", "other/s1", "a/s1_t1", "a/s1_FLAIR")
    known = {"known_channels": ["T1w", "FLAIR"]}
    assert found("flair", **known)[1] == [[None, 0]] and found("a", None, **known)[1] == [[2, 3]]
    assert found("other", "flair", **known)[1] == [[None, 1]] and found("a", "T1w", **known)[1] == [[2, None]]
    with pytest.raises(InputError, match=r"s1\.nii: has 1 channel, but the atlas has T1w, FLAIR.*--channel"):
        found("other", **known)
    with pytest.raises(InputError, match="the atlas has one channel"):
        found("a", known_channels=[])


@pytest.mark.parametrize(
    ("inputs", "channel", "cause"),
    [
        ("a", ["t1", "pet"], "has no channel 'pet'; the channels are t1, t2"),
        ("a", ["t1", 0], "t1 is asked for twice"),
        ("a", [], "channel must be"),
        ("a", 1.5, "channel must be"),
        (["b", "c"], "all", "has one channel, and no other file"),
        (["three.nii", "b"], "all", r"s1\.nii: has 1 channel, but three\.nii has 3"),
        (["a", "d"], "all", r"s2_t2\.nii: is 2D, but"),
    ],
)
def test_faults_are_named(write, inputs, channel, cause):
    write("a/s1_t1", "a/s1_t2", "b/s1", "c/s2", "d/s2_t1")
    write("three", shape=(4, 5, 6, 3))
    write("d/s2_t2", shape=(4, 5))
    with pytest.raises(InputError, match=cause):
        found(inputs, channel)
