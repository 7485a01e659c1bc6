import itertools
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid

from amala.io.inputs.sources import check_sources, collect_sources, read_image
from amala.io.readers import itk

# Sagittal slices, with unequal pixel sides.
SAGITTAL = np.array([[0, 0, -2.5, 30], [0.5, 0, 0, -10], [0, -0.8, 0, 5], [0, 0, 0, 1]])


def write_series(folder, volume, matrix=SAGITTAL, number=1, time=0, slopes=None, ending=".dcm", **tags):
    """Neither the file names nor the instance numbers follow the order of the slices."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    spacing, paths = np.linalg.norm(matrix[:3, :2], axis=0), []
    for k, instance in enumerate(np.random.default_rng(0).permutation(volume.shape[2]) + 100 * time):
        file = pydicom.Dataset()
        file.SOPClassUID, file.Modality = uid.CTImageStorage, "CT"
        file.SeriesInstanceUID, file.SeriesNumber = f"1.2.{number}", number
        file.SOPInstanceUID, file.InstanceNumber = f"1.2.{number}.{instance}", int(instance)
        file.ImagePositionPatient = (matrix @ [0, 0, k, 1])[:3].round(6).tolist()
        file.ImageOrientationPatient = (matrix[:3, :2] / spacing).T.ravel().round(8).tolist()
        file.PixelSpacing = spacing[::-1].tolist()
        file.RescaleSlope, file.RescaleIntercept = 1 if slopes is None else slopes[k], 0
        file.update(tags)
        file.set_pixel_data(volume[..., k].T.copy(), "MONOCHROME2", 16, generate_instance_uid=False)
        paths.append(Path(folder, f"{number}-{instance}{ending}"))
        file.save_as(paths[-1], enforce_file_format=True)
    return paths


def test_slices_stack_by_position_each_with_its_own_scale(volume):
    tilted = SAGITTAL.copy()
    tilted[1, 2] = 0.4
    slopes = [1, 0.5, 0.25, 2, 1, 1.5, 3, 1]
    write_series("scan", volume, tilted, slopes=slopes, ending="")
    image = read_image("scan")
    assert_array_equal(image.data, volume * slopes)
    assert_allclose(image.grid.grid_to_world, tilted, atol=1e-6)


def test_a_folder_of_subject_folders_pairs_with_nifti_labels(volume, save):
    write_series("all/anné, 1/study/T1", volume)
    write_series("all/bo/study/T1", volume + 1, ending=".IMA")
    Path("all/bo/study/T1/notes.txt").write_text("moved")
    in_ras = np.diag([-1, -1, 1, 1]) @ SAGITTAL
    save("labels/bo.nii", volume % 3, in_ras)
    save("labels/anné, 1.nii", (volume % 2).T, in_ras[:, [2, 1, 0, 3]])
    first, second = collect_sources("all", labels="labels")
    assert (first.name, second.name) == ("anné, 1", "bo")
    assert_array_equal(second.read().data, volume + 1)
    assert_array_equal(first.read_labels().data, volume % 2)
    assert_array_equal(second.read_labels().data, volume % 3)


def test_two_series_in_one_folder_are_two_images(volume):
    write_series("scan", volume, number=3)
    write_series("scan", volume + 1, number=4)
    with pytest.warns(UserWarning, match="several series"):
        sources = collect_sources("scan")
    assert [source.name for source in sources] == ["scan_3", "scan_4"]
    assert_array_equal(sources[1].read().data, volume + 1)


def test_files_named_one_by_one_make_up_their_series(volume):
    paths = write_series("b", volume) + write_series("a", volume + 1)
    sources = collect_sources(paths)
    assert [source.name for source in sources] == ["b", "a"]
    assert_array_equal(sources[1].read().data, volume + 1)
    assert [source.read().data.shape for source in collect_sources([paths[0], paths[-1]])] == [(6, 7)] * 2


def test_each_header_is_parsed_once(volume, monkeypatch):
    paths, parsed, read_header = write_series("scan", volume), [], itk.read_header
    monkeypatch.setattr(itk, "read_header", lambda *given: parsed.append(given) or read_header(*given))
    sources = collect_sources("scan")
    check_sources(sources, minimum=1)
    sources[0].read()
    assert len(parsed) == len(paths)


def test_repeated_positions_are_time_points(volume, refused):
    write_series("scan", volume)
    write_series("scan", volume + 5, time=1)
    refused(lambda: read_image("scan"), "scan", "--channel")
    assert_array_equal(read_image("scan", channel=1).data, volume + 5)


@pytest.mark.parametrize("fault", ["missing", "repeated", "cut in the header", "cut in the pixels"])
def test_a_faulty_slice_is_named(fault, volume, refused):
    paths = write_series("scan", volume)
    culprit = paths[3]
    if fault == "missing":
        paths[4].unlink()
    elif fault == "repeated":
        shutil.copy(write_series("other", volume + 1)[3], "scan/copy.dcm")
    else:
        culprit.write_bytes(culprit.read_bytes()[: 300 if "header" in fault else -20])
    refused(lambda: read_image("scan"), culprit.name)


@pytest.mark.parametrize("place", ["export/scan", "export/again"])
def test_a_second_export_is_not_a_second_image(place, volume, found):
    for path in write_series("export/scan", volume)[2:]:
        file = pydicom.dcmread(path)
        file.SOPInstanceUID += ".1"
        Path(place).mkdir(exist_ok=True)
        file.save_as(f"{place}/{path.stem} (1).dcm")
    assert len(found("export", "and 3 more: copies").images) == 1
    with pytest.warns(UserWarning):
        assert_array_equal(read_image("export").data, volume)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("given", ["export", "export/*/*", "export/*/*/*.dcm"])
def test_a_series_that_was_split_over_folders_is_one_image(given, volume):
    for number, name in enumerate("ab"):
        Path(f"export/{name}/disc2").mkdir(parents=True)
        for path in write_series(f"export/{name}/disc1", volume + number, number=number)[1::3]:
            shutil.move(path, f"export/{name}/disc2")
    sources = collect_sources(given)
    assert [source.name for source in sources] == ["a", "b"]
    assert_array_equal([source.read().data for source in sources], [volume, volume + 1])


@pytest.mark.parametrize(
    ("n_slices", "tags"),
    [
        (3, {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]}),
        (8, {"SeriesDescription": "AAHead_Scout"}),
        (8, {"ImageType": ["DERIVED", "SECONDARY", "MPR"]}),
        (1, {"SOPClassUID": uid.SecondaryCaptureImageStorage}),
        (1, {}),
    ],
)
def test_only_the_scans_of_an_export_are_subjects(n_slices, tags, volume, found):
    for number, name in enumerate("ab"):
        write_series(f"export/{name}/scan", volume, number=number)
        write_series(f"export/{name}/extra", volume[..., :n_slices], number=number + 5, **tags)
    assert found("export", "passed over export/a/extra.*export/b/extra").images == ["export/a/scan", "export/b/scan"]
    assert len(found("export/a/extra").images) == 1, "what is asked for alone is read"


def test_one_kind_of_series_is_taken_from_each_patient(volume, found):
    for number, (name, kind) in enumerate(itertools.product("ab", ("flair", "t1_mprage"))):
        write_series(f"export/{number}", volume, number=number, PatientID=name, SeriesDescription=kind)
    assert found("export", "took the series 't1_mprage' and passed over 'flair'").images == ["export/1", "export/3"]


def test_what_one_visit_holds_beside_its_scan_is_told(volume, found):
    for number, kind in enumerate(("t1", "t2")):
        write_series(f"visit/{kind}", volume, number=number, StudyInstanceUID="1.9", SeriesDescription=kind)
    write_series("visit/outline", volume[..., :1], number=3, SOPClassUID=uid.RTStructureSetStorage)
    assert found("visit", "visit/outline.*structure sets", "several series").images == ["visit/t1", "visit/t2"]
