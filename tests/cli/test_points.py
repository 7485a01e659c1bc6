import json

import nibabel
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from PIL import Image
from simulated import landmarks_of, save_scans, simulate, two_kinds

SPOTS = np.array([[8.0, 9, 10], [13, 9, 8], [11, 15, 11]])
AFFINE = np.array([[0, -1.2, 0, 30], [0.9, 0, 0, -20], [0, 0, 1.5, 5], [0, 0, 0, 1]])


def table(path):
    return pd.read_csv(path, index_col="landmark").to_numpy()


def markups(path):
    return np.array([point["position"] for point in json.loads(path.read_text())["markups"][0]["controlPoints"]])


def test_from_slicers_files_to_marked_scans(amala_command, tmp_path):
    truth, atlas, out = simulate(4, (22, 24, 20), size=0.7), tmp_path / "atlas", tmp_path / "out"
    images = save_scans(tmp_path / "images", truth.images, AFFINE)
    ras = nibabel.affines.apply_affine(AFFINE, landmarks_of(truth, SPOTS))
    (folder := tmp_path / "points").mkdir()
    for number, own in enumerate(ras):
        points = [{"label": name, "position": place} for name, place in zip("abc", own.tolist(), strict=True)]
        content = {"markups": [{"type": "Fiducial", "coordinateSystem": "RAS", "controlPoints": points}]}
        (folder / f"s{number}.mrk.json").write_text(json.dumps(content))
    fit = "fit", tmp_path / "images", "--landmarks", folder, "-o", atlas, "--n-iter", 4, "--no-report", "--resume"
    assert "4 with landmarks" in amala_command(*fit).out
    mean = table(atlas / "template_landmarks.csv")
    assert_allclose(mean, nibabel.affines.apply_affine(AFFINE, SPOTS) * [-1, -1, 1], atol=0.7)
    assert_allclose(markups(atlas / "template_landmarks.mrk.json"), mean)

    carry = "--carry-points", folder, "--template-points", atlas / "template_landmarks.mrk.json"
    amala_command("register", atlas, images[1], "-o", out, "--no-report", *carry)
    assert_allclose(table(out / "s1_landmarks.csv"), ras[1] * [-1, -1, 1], atol=0.7)
    assert_allclose(table(out / "s1_points.csv"), table(out / "s1_landmarks.csv"))
    assert_allclose(table(out / "s1_carried_points.csv"), mean, atol=0.7)

    assert "Fitted already" in amala_command(*fit).out
    (folder / "s3.mrk.json").write_text((folder / "s2.mrk.json").read_text())
    amala_command(*fit, fails=["other landmarks"])
    (folder / "s1.mrk.json").write_text("{")
    amala_command("register", atlas, images[1], "-o", tmp_path / "never", *carry, fails=["s1.mrk.json"])
    assert not (tmp_path / "never").exists()


def test_a_table_is_in_pixels_where_slicer_takes_dots_per_inch_for_a_length(amala_command, save_pictures, tmp_path):
    pictures, atlas = save_pictures(tmp_path / "images", simulate(4).images), tmp_path / "atlas"
    Image.open(pictures / "p0.png").save(tmp_path / "new.jpg", dpi=(254, 254), quality=100)
    amala_command("fit", pictures, "-o", atlas, "--n-iter", 4, "--no-report")
    (tmp_path / "new.csv").write_text("x,y\n14,12")
    (tmp_path / "new.fcsv").write_text("# CoordinateSystem = LPS\n# columns = x,y,z\n1.4,1.2,0")
    for kind in ("csv", "fcsv"):
        points = "--carry-points", tmp_path / f"new.{kind}"
        amala_command("register", atlas, tmp_path / "new.jpg", "-o", tmp_path / kind, "--no-report", *points)
    assert_allclose(*(table(tmp_path / kind / "new_carried_points.csv") for kind in ("csv", "fcsv")), atol=1e-3)


def test_a_component_whose_members_have_no_landmarks_marks_nothing(amala_command, save_pictures, tmp_path):
    pictures, atlas = save_pictures(tmp_path / "images", two_kinds(5)[0]), tmp_path / "atlas"
    (tmp_path / "wide.csv").write_text("name,x1,y1\np0,8,9\np1,8,10")
    amala_command("fit", pictures, "--landmarks", tmp_path / "wide.csv", "--components", 2, "-o", atlas, "--n-iter", 8)
    assert len(list(atlas.glob("template_?_landmarks.csv"))) == 1
    amala_command("register", atlas, pictures, "-o", tmp_path / "out", "--no-report")
    assert {path.name[:2] for path in tmp_path.glob("out/*_landmarks.csv")} == {f"p{number}" for number in range(5)}
