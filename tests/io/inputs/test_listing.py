"""From folders, list files and stacks to named images."""

import pickle
import unicodedata
from pathlib import Path

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from amala.io.inputs.entries import Entry
from amala.io.inputs.naming import distinct_names
from amala.io.inputs.sources import check_sources, collect_sources
from amala.io.readers import arrays


def names(inputs, **options):
    return [source.name for source in collect_sources(inputs, **options)]


def stacked(inputs, **options):
    return np.array([source.read().data for source in collect_sources(inputs, **options)])


def test_a_folder_gives_its_images_in_natural_order(save, volume):
    for name in ("s10.nii", "S2.NII.GZ", "s1.v2.nii", "labels/s10.nii"):
        save(f"scans/{name}")
    nibabel.AnalyzeImage(volume, np.eye(4)).to_filename("scans/s3.img")
    for stray in (".DS_Store", "._s10.nii", "README", "s10.json", "Thumbs.db", "participants.tsv"):
        Path("scans", stray).write_text("stray")
    with pytest.warns(UserWarning, match=r"passed over scans.labels.s10\.nii"):
        assert names("scans") == ["s1.v2", "S2", "s3", "s10"]
    assert names("scans/s1*.nii") == ["s1.v2", "s10"]
    assert names(["scans/s3.hdr", "scans/s3.img"]) == ["s3"]


def test_namesakes_are_told_apart(save):
    files = [save(name) for name in ("a/anat/t1.nii", "b/anat/t1.nii", "x.nii", "x.nii.gz", "y.nii")]
    with pytest.warns(UserWarning, match="y.nii: is listed more than once"):
        assert names([*files, "y.nii"]) == ["a_t1", "b_t1", "x_nii", "x_nii_gz", "y", "y_2"]


@given(st.lists(st.lists(st.sampled_from(["a", "A", "a_a", "a_2", "a_inverse", "a?"]), min_size=1, max_size=3)))
def test_no_two_images_share_an_output_file(places):
    found = distinct_names([Entry.of_file(Path("/".join(parts) + ".nii")) for parts in places])
    outputs = {(name + ending).lower() for name in found for ending in ("_warp", "_inverse_warp")}
    assert len(outputs) == 2 * len(places) and "?" not in "".join(found)


LINES = "scans/b, 1.5 T.png\nscans/José.png\n"
LISTS = {
    "plain": LINES.encode(),
    "notepad": LINES.replace("\n", "\r\n").replace("/", "\\").encode("utf-8-sig"),
    "powershell": LINES.encode("utf-16"),
    "code page": LINES.encode("cp1252"),
    "old mac": LINES.replace("\n", "\r").encode("mac_roman"),
    "decomposed": unicodedata.normalize("NFD", LINES).encode(),
    "quoted": '# cohort\n"scans/b, 1.5 T.png" \n\n"scans/José.png"'.encode(),
    "commas": 'id,image,age\n1,"scans/b, 1.5 T.png",30\n2,scans/José.png,\n,,\n'.encode(),
    "semicolons": "sep=;\nCohort\nage;File\n3,5;scans/b, 1.5 T.png\n4;scans/José.png\n".encode("cp1252"),
    "tabs": "id\tpath\r\n1\tscans/b, 1.5 T.png\r\n2\tscans/José.png\r\n".encode("utf-16"),
}


@pytest.mark.parametrize("form", LISTS)
def test_list_files_as_people_save_them(form, save):
    save("study/scans/José.png")
    save("study/scans/b, 1.5 T.png")
    Path("study/list.CSV").write_bytes(LISTS[form])
    assert names("study/list.CSV") == ["b, 1.5 T", "José"]


def test_listed_paths_may_start_from_the_working_folder(save):
    Path("lists").mkdir()
    Path("lists/train.txt").write_text(f"{save('b.png')}\n{save('a.png')}\n")
    assert names("lists/train.txt") == ["b", "a"]


def test_a_table_gives_images_and_labels_by_heading(save):
    rows = [f"{save(label)},{save(image)}" for label, image in (("y.png", "a.png"), ("x.png", "b.png"))]
    Path("table.csv").write_text("\n".join(["label_image,image", *rows]))
    sources = collect_sources("table.csv", labels="table.csv")
    assert [(source.name, source.labels.stem) for source in sources] == [("a", "y"), ("b", "x")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a.png\nlost.png\n", "line 2: no such file or folder: lost.png"),
        ("image\nscans/b.pn\na.png\n", "line 2: no such file or folder: scans/b.pn"),
        ("id;image\n1;a.png\n2;lost.png\n", "line 3: no such file or folder: lost.png"),
        ("a.png,a.png\n", "several columns"),
        ("", "a list of images"),
    ],
)
def test_a_faulty_list_names_its_line(text, cause, save, refused):
    save("a.png")
    Path("list.txt").write_text(text)
    refused(lambda: collect_sources("list.txt"), "list.txt", cause)


@pytest.mark.filterwarnings("ignore:a.npy. is listed more than once")
@pytest.mark.parametrize("order", ["C", "F"])
def test_rows_of_an_array_file(order, volume, refused):
    np.save("a.npy", np.asarray(volume, ">i2", order=order))
    np.save("four.npy", np.stack([volume, volume + 1]))
    assert_array_equal(stacked("a.npy"), volume)
    assert_array_equal(stacked("a.npy", ndim=3), [volume])
    assert_array_equal(stacked(["a.npy", "a.npy"]), [volume, volume])
    assert_array_equal(stacked(["a.npy[:2]", "a.npy[-1]", "a.npy[3:]"]), volume[[0, 1, 5, 3, 4, 5]])
    assert_array_equal(stacked("four.npy"), [volume, volume + 1])
    assert names("a.npy[2:4]") == ["a_0002", "a_0003"]
    refused(lambda: collect_sources("a.npy[6]"), "a.npy", "0 to 5")


def test_members_of_an_archive(volume, refused):
    np.savez("one.npz", digits=volume, classes=np.arange(6), notes=np.array(None))
    np.savez_compressed("sets.npz", train=volume, test=volume + 1)
    np.savez("usual.npz", labels=volume % 3, images=volume)
    assert_array_equal(stacked("one.npz"), volume)
    assert_array_equal(stacked("sets.npz:test[1:3]"), volume[1:3] + 1)
    assert_array_equal(stacked("usual.npz[1]"), volume[1:2])
    assert_array_equal(collect_sources("usual.npz", labels="usual.npz")[2].read_labels().data, volume[2] % 3)
    refused(lambda: collect_sources("sets.npz"), "train, test", "sets.npz:train")
    refused(lambda: collect_sources("sets.npz:valid"), "no array 'valid'")
    refused(lambda: collect_sources("one.npz:notes"), "one.npz", "object")


def test_a_stack_is_unpacked_once_and_afresh_when_it_changes(volume, monkeypatch):
    unpacked, read_member = [], arrays.read_member
    monkeypatch.setattr(arrays, "read_member", lambda *given: unpacked.append(1) or read_member(*given))
    np.savez_compressed("a.npz", volume)
    check_sources(collect_sources("a.npz"))
    assert not unpacked
    assert_array_equal(stacked("a.npz"), volume)
    assert len(unpacked) == 1
    np.savez_compressed("a.npz", volume[:3] + 1)
    assert_array_equal(stacked("a.npz"), volume[:3] + 1)


def test_a_source_travels_without_its_voxels(save, monkeypatch):
    data = np.random.default_rng(0).random((20, 20, 20), np.float32)
    (source,) = collect_sources(save("scans/a.nii", data))
    source.read()
    message = pickle.dumps(source)
    monkeypatch.chdir("scans")
    assert len(message) < 2000
    assert_array_equal(pickle.loads(message).read().data, data)


def test_a_fingerprint_follows_content_and_not_names(save, volume):
    def mark(image, **options):
        return collect_sources([image], **options)[0].fingerprint()

    assert mark(save("a.nii")) == mark(save("moved/b.nii"))
    assert mark(volume) == mark(np.asfortranarray(volume))
    marks = [
        mark("a.nii"),
        mark(save("c.nii", volume + 1)),
        mark(save("d.nii", affine=np.diag([2.0, 1, 1, 1]))),
        mark("a.nii", labels=[volume % 2]),
        mark("a.nii", masks=[volume % 2]),
        mark(volume),
        mark(volume.reshape(7, 6, 8)),
    ]
    assert len(set(marks)) == len(marks)
