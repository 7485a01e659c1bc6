import csv
import shutil

import nibabel
import numpy as np
import pytest
from paper_model import PaperModel
from simulated import save_scans, simulate, two_kinds

import amala
from amala.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
PIXELS = """const canvas = document.querySelectorAll('#overview canvas')[arguments[0]];
const {data, width} = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
return [width, [...data].filter((_, index) => index % 4 == 0)];"""


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (driver := shutil.which("chromedriver")):
        pytest.skip("needs Chromium and its chromedriver")
    options = webdriver.ChromeOptions()
    for flag in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        browser.set_window_size(1366, 1050)
        browser.implicitly_wait(20)
        yield browser


def open_page(browser, path):
    browser.get(path.as_uri())
    browser.find_element("css selector", "body[data-ready]")
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    return lambda selector: browser.find_elements("css selector", selector)


@pytest.fixture
def show(browser, tmp_path):
    def open_report(model):
        amala.write_report(model, tmp_path / "report.html")
        return open_page(browser, tmp_path / "report.html")

    return open_report


def pixels(browser, number):
    width, values = browser.execute_script(PIXELS, number)
    return np.reshape(values, (-1, width))


def column(browser, number):
    return browser.execute_script(
        f"return [...document.querySelector('tbody').rows].map(r => r.cells[{number}].textContent)"
    )


def test_volumes_are_upright_to_scale_and_the_slider_moves(browser, show):
    images = simulate(4, (24, 30, 20), size=0.3).images
    images[:, 2:5, :, 2:5] = 3  # in RAS, a rod on the left and below
    scans = [nibabel.Nifti1Image(x, np.diag([1, 1, 2, 1])).as_reoriented([[1, -1], [2, 1], [0, 1]]) for x in images]
    find = show(amala.Atlas(random_state=0, align="none").fit(scans))
    coronal, plane = pixels(browser, 1), find("#overview .plane")[1]
    assert plane.text.split() == ["R", "L", "S", "I"]
    assert coronal.shape == (20, 24) and coronal[-4, -4] > 200 > coronal[3, -4] + coronal[-4, 3]
    assert plane.size["height"] / plane.size["width"] == pytest.approx(40 / 24, rel=0.02)
    find("#overview input")[1].send_keys("\ue011")  # Home
    assert pixels(browser, 1).mean() < 0.6 * coronal.mean()


def test_the_first_screen_has_the_template_and_the_verdict(browser, show):
    atlas = amala.Atlas(random_state=0).fit(PaperModel((32, 32), 0.3).draw(30, 0)[0])
    find = show(atlas)
    assert np.corrcoef(pixels(browser, 0).ravel(), atlas.template_.ravel())[0, 1] > 0.999
    assert "has converged" in find("#verdict")[0].text
    assert max(part.rect["y"] + part.rect["height"] for part in find("#overview canvas, #verdict")) < 768
    assert [part.text.split(",")[0] for part in find(".curves figcaption")] == [
        "compactness",
        "generalisation",
        "specificity",
    ]
    assert browser.execute_script("return document.getAnimations().length") == 4, "the modes move"


def test_a_poor_fit_says_what_to_do(show, population):
    frozen = amala.Atlas(random_state=0, n_iter=6, sampler=amala.MALA(step_size=10.0)).fit(population.images)
    assert "Use the default sampler" in show(frozen)("#verdict.poor")[0].text


def test_a_thousand_subjects_sort_and_names_stay_text(browser, show, tmp_path):
    images = simulate(1000, (16, 16), size=0.5).images
    images[7] = images[7, ::-1]
    atlas = amala.Atlas(random_state=0, n_iter=5, deformation="small").fit(images)
    names = atlas.subjects_["name"] = atlas.subjects_["name"].astype(object)
    names[7] = '<img src=x onerror="alert(1)">&amp;'
    find = show(atlas)
    assert column(browser, 0)[0] == names[7] and column(browser, 2)[0] == atlas.subjects_["flag"][7] != ""
    assert names[7] in find("#flagged")[0].text and find("#flagged")[0].rect["y"] < find("#overview")[0].rect["y"]
    assert len(find("#table .tile")) == 2000 and (tmp_path / "report.html").stat().st_size < 3e6
    for sign in (-1, 1):
        find("th button")[-1].click()
        assert (sign * np.diff(np.array(column(browser, len(find("th")) - 1), float)) >= 0).all()


def test_a_mixture_shows_one_component_at_a_time(show, tmp_path):
    amala.AtlasMixture(random_state=0, n_iter=6).fit(two_kinds(4)[0]).save(tmp_path / "m.npz")
    find = show(amala.load(tmp_path / "m.npz"))
    find("#components button")[1].click()
    assert [part.is_displayed() for part in find("[data-component]")] == [False, True] * 2


def test_the_report_of_register_opens_with_what_was_flagged(browser, tmp_path, capsys):
    images = simulate(9, (48, 44)).images
    images[1] = np.random.default_rng(0).permutation(images[1].ravel()).reshape(48, 44)
    amala.Atlas(random_state=0, n_iter=6).fit(save_scans(tmp_path / "train", images[3:])).save(tmp_path)
    save_scans(tmp_path / "new", images[:3])
    assert main(["register", str(tmp_path), str(tmp_path / "new"), "-o", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("s1: it does not look like")
    with (tmp_path / "out/registrations.csv").open(encoding="utf-8-sig") as file:
        assert [bool(row["flag"]) for row in csv.DictReader(file)] == [False, True, False]
    find = open_page(browser, tmp_path / "out/registrations.html")
    assert find("#flagged h2")[0].text == "1 of 3 images flagged" and len(find("#table .tile")) == 6
    find("#flagged a")[0].click()
    assert find("tr:target td")[0].text == "s1"
    [later] = save_scans(tmp_path / "later", images[3:4], names=["later.nii"])
    assert main(["register", str(tmp_path), str(later), "-o", str(tmp_path / "out")]) == 0
    assert open_page(browser, tmp_path / "out/registrations.html")("#flagged h2")[0].text == "1 of 4 images flagged"
