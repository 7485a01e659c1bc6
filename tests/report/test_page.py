import base64
import csv
import io
import shutil

import nibabel
import numpy as np
import pytest
from paper_model import PaperModel
from PIL import Image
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
        browser.set_network_conditions(offline=True, latency=0, throughput=0)
        browser.implicitly_wait(20)
        yield browser


@pytest.fixture(autouse=True)
def no_control_raises(browser):
    yield
    assert errors(browser) == []


def errors(browser):
    return [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def open_page(browser, path):
    browser.get(path.as_uri())
    browser.find_element("css selector", "body[data-ready]")
    assert errors(browser) == []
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


def inspected(browser, shape, colour=0):
    """The window's large picture, once it is drawn, at the template's size."""
    canvas = browser.find_element("css selector", "#inspector[open][data-ready] #shown canvas")
    uri = browser.execute_script("return arguments[0].toDataURL()", canvas)
    picture = Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))).convert("RGB")
    return np.array(picture.resize(shape[::-1], Image.Resampling.BOX), float)[..., colour]


def is_coloured(browser, shape):
    return np.ptp(inspected(browser, shape, slice(3)), axis=-1) > 45


def likeness(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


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


def test_the_table_fits_a_small_laptop(browser, show, atlas):
    show(atlas)
    browser.set_window_size(1100, 1050)
    overflow = browser.execute_script("return document.body.scrollWidth - document.body.clientWidth")
    browser.set_window_size(1366, 1050)
    assert overflow == 0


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
    for row in (0, 999):
        find("#table tbody button")[row].click()
        number = np.flatnonzero(names == find("#inspected")[0].text)[0]
        assert likeness(inspected(browser, (16, 16)), images[number]) > 0.7
        find("#inspector form button")[0].click()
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
    inspected(browser, (48, 44))
    assert find("#inspected")[0].text == "s1" and find("#why")[0].text.startswith("it does not look like")
    [later] = save_scans(tmp_path / "later", images[3:4], names=["later.nii"])
    assert main(["register", str(tmp_path), str(later), "-o", str(tmp_path / "out")]) == 0
    assert open_page(browser, tmp_path / "out/registrations.html")("#flagged h2")[0].text == "1 of 4 images flagged"


def test_a_subject_is_paged_through_flicked_and_labelled(browser, show):
    """In a corner of a large box, so that the middle slices would show nothing."""
    truth, room = simulate(7, (18, 22, 20), size=0.5), ((0, 0), (0, 22), (0, 24), (26, 0))
    images, labels = np.pad(truth.images, room, mode="edge"), np.pad(truth.labels, room)
    images[3] = np.random.default_rng(0).permuted(images[3])
    atlas = amala.Atlas(random_state=0, n_iter=6).fit(images, labels=labels)
    find, shape = show(atlas), (46, 46)

    def upright(volume):
        return volume[int(find("#slice output")[0].text.split()[1])].T[::-1]

    plain = [pixels(browser, number) for number in range(3)]
    find(".overlay input")[0].click()
    assert all(np.count_nonzero(pixels(browser, number) != plain[number]) > 30 for number in range(3))

    find("#flagged a")[0].click()
    flagged = inspected(browser, shape)
    assert find("#inspected")[0].text == "image_0003" and abs(likeness(flagged, upright(atlas.template_))) < 0.2
    find("#flick")[0].click()
    assert likeness(inspected(browser, shape), upright(atlas.template_)) > 0.98
    seen = set()
    for key in ("l", "\ue013", "f", "\ue014", "\ue015\ue015"):  # then up, right and down
        find("#flick")[0].send_keys(key)
        coloured, expected = is_coloured(browser, shape), upright(atlas.label_map_) > 0
        assert np.count_nonzero(coloured != expected) < 0.1 * np.count_nonzero(expected)
        seen.add(find("#slice output")[0].text)
    assert len(seen) == 3 and find("#inspected")[0].text == column(browser, 0)[1]
    find("#overlay input")[0].click()
    assert not is_coloured(browser, shape).any() and "subject" in find("#shown figcaption")[0].text
    assert 0.9 < likeness(inspected(browser, shape), upright(atlas.template_)) < 0.999


def test_a_mixtures_subject_flicks_to_its_own_template(browser, show):
    mixture = amala.AtlasMixture(random_state=0, n_iter=6).fit(two_kinds(4)[0])
    find, components = show(mixture), dict(zip(mixture.subjects_["name"], mixture.labels_, strict=True))
    find("#table tbody button")[0].click()
    find("#flick")[0].click()
    for _ in components:
        shown = inspected(browser, mixture.templates_[0].shape)
        closest = np.argmax([likeness(shown, template) for template in mixture.templates_])
        assert closest == components[find("#inspected")[0].text]
        find("#next")[0].click()


def test_the_report_on_a_study_shows_its_terms_and_subjects(browser, show, atlas, population):
    ages = {"age": np.arange(len(population.images))}
    find = show(amala.morphometry(atlas, population.images, covariates=ages, formula="age", n_permutations=99))
    assert browser.execute_script("return document.querySelector('.term img').naturalWidth") > 500
    find("#table th button")[0].click()
    find("#table tbody button")[0].click()
    assert likeness(inspected(browser, atlas.template_.shape), atlas.template_) > 0.9
    assert find("#inspected")[0].text == "image_0011"
