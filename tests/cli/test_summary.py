import shutil


def test_the_commands_say_what_they_found_before_they_work(amala_command, scans, tmp_path):
    data = shutil.copytree(scans / "images", tmp_path / "data")
    for name in ("s0", "s1", "s3"):
        shutil.copy(scans / f"labels/{name}.nii.gz", data / f"{name}_seg.nii.gz")
    shutil.copy(scans / "labels/s2.nii.gz", data / "s2_mask.nii.gz")

    printed = amala_command("fit", data, "-o", tmp_path / "atlas", "--n-iter", 2, "--no-report")
    assert printed.out.splitlines()[0] == "Found 5 subjects: 3 with labels (values 2, 1000), none with masks"
    assert printed.err.count("s2_mask") == 1

    printed = amala_command("register", scans / "atlas", data / "s2.nii.gz", "--masks", data, "-o", tmp_path / "new")
    assert printed.out.splitlines()[0] == "Found 1 subject: 1 with masks"
