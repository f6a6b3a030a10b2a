import re
import shutil

import pytest

from scd_dl.inference.report.explanation import Explanation
from scd_dl.inference.report.page import render_page
from scd_dl.simulation.people import simulate_ecg, write_wfdb

pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")

PIXELS_A_MM = 96 / 25.4


@pytest.fixture(scope="module")
def offline():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        yield browser.new_context(offline=True)
        browser.close()


@pytest.fixture
def page(offline):
    """A tab that must end with no error, and with no request but for the pages opened in it."""
    page, faults = offline.new_page(), []
    page.set_default_timeout(20_000)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: request.is_navigation_request() or faults.append(request.url))
    yield page
    page.close()
    assert not faults


@pytest.fixture(scope="module")
def address(eventful, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "page.html"
    path.write_text(render_page(eventful, {60: Explanation([(40.2, 42.2)], 0.2, 0.88, 0.1)}), "utf-8")
    return path.as_uri()


def opened(page, title):
    page.locator("#strip h2", has_text=title).wait_for()
    return page.inner_text("#strip")


@pytest.mark.parametrize("width", [390, 1280])
def test_clicking_through_a_page_offline(page, address, eventful, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(address)
    assert page.inner_text("h1") == eventful.source.name and eventful.source.lead in page.inner_text("header")
    assert page.title() != "run" and not page.locator("img").count()
    assert page.locator(".tiles .value").all_inner_texts() == [
        "20 min",
        "90%",
        "60 bpm",
        "7",
        "1",
        "1",
        "2 min",
    ]
    assert "Possible cardiac arrest" in page.inner_text(".alert")

    page.click("#events td:text-is('0:01:40')")
    assert "25 mm/s, 10 mm/mV" in opened(page, "Ventricular tachycardia at 0:01:40")
    assert "".join(page.locator("#strip .beat").all_text_contents()) == "NNNNVVVVNNNN"
    assert page.locator("#strip svg").first.bounding_box()["y"] < 800
    first, second = (each.bounding_box() for each in page.locator("#strip .beat").all()[:2])
    assert second["x"] - first["x"] == pytest.approx(25 * PIXELS_A_MM, abs=0.5)

    page.click("#next")
    opened(page, "Pause at 0:05:00")
    chart = page.locator(".lane-rate svg")
    chart.click(position={"x": chart.bounding_box()["width"] * 510 / 1200, "y": 10})
    opened(page, "Flagged minute at 0:08:00")
    page.click("#previous")
    assert "falls from 0.90 to 0.20" in opened(page, "Flagged minute at 0:01:00")
    shaded = sum(each.bounding_box()["width"] for each in page.locator("#strip .raised").all())
    assert shaded == pytest.approx(2 * 25 * PIXELS_A_MM, abs=1)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.go_back()
    opened(page, "Flagged minute at 0:08:00")


def test_a_printout_holds_the_strips_at_full_size_even_from_a_phone(page, address):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(address)
    pages = len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4", prefer_css_page_size=True)))
    page.emulate_media(media="print")
    assert page.locator("#printed figure").count() == page.locator("#events tbody tr").count() == 9
    assert page.locator("#printed svg").first.bounding_box()["width"] == pytest.approx(
        260 * PIXELS_A_MM, abs=1
    )
    assert not page.locator("#next").is_visible() and 5 <= pages <= 11


def test_a_folder_gets_a_sortable_index_that_links_to_its_pages(page, cli, tmp_path):
    for folder, seconds in (("a #1", 70), ("b", 130)):
        (tmp_path / "in" / folder).mkdir(parents=True)
        write_wfdb(tmp_path / "in" / folder / "same", simulate_ecg(seconds, 128)[0], 128)
    (tmp_path / "in/rr.txt").write_text("RR (ms)\n" + "800\n820\n790\n" * 250)
    (tmp_path / "in/<b>broken.edf").write_text("not a recording")
    cli("score", "in", "--report", "out/all 100%.html", status=1)

    page.goto((tmp_path / "out/all 100%.html").as_uri())
    assert page.inner_text("#failed b") == "<b>broken.edf"
    for heading, order in [
        ("Length", ["rr.txt", "b/same.hea", "a #1/same.hea"]),
        ("Length", ["a #1/same.hea", "b/same.hea", "rr.txt"]),
    ]:
        page.click(f"th:has-text('{heading}')")
        assert page.locator("td.name").all_inner_texts() == order
    page.click("th:has-text('Ventricular beats')")
    assert page.locator("td.name").last.inner_text() == "rr.txt"
    for name, length, drawn in (
        ("a #1/same.hea", "1 min 10 s", ".pulse"),
        ("rr.txt", "10 min 3 s", "circle"),
    ):
        page.click(f"text={name}")
        assert page.inner_text(".tiles .value") == length and page.locator(f"#strip {drawn}").count()
        page.click("text=All recordings")
