"""The page in headless Chromium, opened as a local file."""

import base64
import io
import shutil
from contextlib import contextmanager
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import eblup
from tests.jobs.office import LEVELS, Office
from tests.report.cases import AWKWARD, collection, estimates, feature, grid, square

FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if (path := next(found, None)) is None:
        pytest.skip("there is no Chromium on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@contextmanager
def opened(browser, path, **options):
    """The page, which must log nothing and ask for nothing but itself."""
    page, complaints, requests = browser.new_page(**options), [], []
    page.set_default_timeout(120_000)
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error.message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    y = [9, 1200, 100, -30, 45, 700, 20, 300]
    areas = pd.DataFrame({"area": AWKWARD, "y": y, "v": 25})
    fit = eblup.FayHerriot("y ~ 1").fit_areas(areas, area="area", variance="v")
    path = tmp_path_factory.mktemp("report") / "awkward.html"
    eblup.write_report({AWKWARD[1]: fit}, path, title=AWKWARD[0], geojson=grid(name=AWKWARD))
    return path


def names(areas):
    return areas.locator("tbody th").all_text_contents()


def test_users_text_stays_text(browser, awkward):
    with opened(browser, awkward) as page:
        assert page.title() == page.inner_text("h1") == AWKWARD[0]
        assert page.inner_text(".result h2") == AWKWARD[1]
        assert names(page.locator(".areas")) == AWKWARD
        tips = page.locator(".map").first.locator("title").all_text_contents()
        assert [tip.rpartition(": ")[0] for tip in tips] == AWKWARD
        assert page.locator("script").count() == 1
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert set(page.locator(".ranking li > :first-child").all_text_contents()) >= set(
            AWKWARD[1:3]
        )
        source = page.get_by_alt_text("Influential areas").get_attribute("src")
        svg = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        assert set(AWKWARD[2:]) <= set(svg.itertext())


def test_a_phone_sorts_by_keyboard_and_does_not_scroll_sideways(browser, awkward):
    with opened(browser, awkward, viewport={"width": 360, "height": 700}) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.get_by_role("button").and_(page.get_by_text("Estimate", exact=True)).press("Enter")
        assert names(page.locator(".areas")) == [AWKWARD[i] for i in (3, 0, 6, 4, 2, 7, 5, 1)]


def test_the_table_is_whole_without_the_script(browser, awkward):
    with opened(browser, awkward, java_script_enabled=False) as page:
        assert names(page.locator(".areas")) == AWKWARD
        assert page.locator(".areas input").is_hidden()


def test_holes_stay_open_and_islands_are_filled(browser, tmp_path):
    # The hole winds the same way as its outline, which files often get wrong.
    parts = [[square(0, 0, 3), square(1, 1)], [square(4, 0, 1)]]
    shapes = collection(feature(parts, "MultiPolygon", code="a"))
    eblup.write_report(estimates(["a"], 5), tmp_path / "r.html", geojson=shapes)
    with opened(browser, tmp_path / "r.html") as page:
        image = imread(io.BytesIO(page.locator(".map").first.screenshot()))
    height, width = image.shape[:2]
    white = [
        bool(image[int(height * (1 - y / 3)), int(width * x / 5), :3].min() == 1)
        for x, y in ((0.5, 0.5), (1.5, 1.5), (4.5, 0.5), (4.5, 2.5))
    ]
    assert white == [False, True, False, True]


def test_3000_areas_sort_filter_page_and_print(browser, tmp_path):
    rng = np.random.default_rng(0)
    labels = np.array([f"Area {i}" for i in range(3000)])
    values = np.r_[np.nan, 7.0 * rng.permutation(2999) - 500]
    results = {
        "first": estimates(labels, values, np.where(np.arange(3000) % 100, 0.1, 0.2)),
        "second": estimates(labels, -values),
    }
    eblup.write_report(results, tmp_path / "r.html", geojson=grid(60, name=labels.tolist()))
    assert (tmp_path / "r.html").stat().st_size < 4e6
    rising = labels[np.argsort(values)].tolist()
    with opened(browser, tmp_path / "r.html") as page:
        first, second = page.locator(".areas").all()
        first.locator("th button", has_text="Estimate").click()
        assert names(first) == rising[:25]
        first.get_by_text("Next").click()
        assert names(first) == rising[25:50]
        first.locator("th button", has_text="Estimate").click()
        assert names(first) == rising[-2::-1][:25]  # the missing one stays last
        assert first.locator("[aria-sort=descending]").inner_text() == "Estimate"
        assert names(second) == labels[:25].tolist()
        assert second.is_hidden()

        first.locator("th button", has_text="Area").click()
        first.locator("input").fill("AREA 29")
        assert names(first)[:3] == ["Area 29", "Area 290", "Area 291"]
        first.locator("[name=quality]").select_option("caution")
        assert names(first) == ["Area 2900"]
        assert "of 1 that match, among 3,000" in first.locator("[role=status]").inner_text()

        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert second.locator("tbody tr").count() == 3000
        page.evaluate("dispatchEvent(new Event('afterprint'))")
        assert second.locator("tbody tr").count() == 25


@pytest.fixture(scope="module")
def public(tmp_path_factory):
    return Office(tmp_path_factory.mktemp("office")).run(LEVELS).folder / "publish/index.html"


@pytest.mark.parametrize(("width", "height", "touch"), [(1280, 800, False), (360, 740, True)])
def test_the_public_page_on_a_desktop_and_a_phone(browser, public, width, height, touch):
    table = pd.read_csv(public.with_name("rate.csv"))
    nation, birch = (
        table.query(q).iloc[0] for q in ("level == 'nation'", "county_name == 'Birch'")
    )
    size = {"width": width, "height": height}
    with opened(browser, public, viewport=size, has_touch=touch) as page:
        shown = page.locator(".result:visible")
        assert shown.locator("h2").all_inner_texts() == ["Poverty rate"]
        assert shown.locator(".national b").inner_text() == f"{nation['estimate']}%"
        for part in (".national", ".map"):  # on the first screen
            assert shown.locator(part).bounding_box()["y"] < height - 50
        shape = shown.locator("use", has_text="Birch")
        shape.tap() if touch else shape.hover()
        said = shown.locator(".readout").inner_text()
        assert f"Birch: {birch['estimate']}%" in said
        assert f"{birch['lower']}% to {birch['upper']}%" in said
        shown.get_by_label("Show").select_option(label="Region by sex")
        assert names(shown) == ["north, Men", "north, Women", "south, Men", "south, Women"]
        assert page.evaluate("document.documentElement.scrollWidth") == width

        page.get_by_role("link", name="Not poor").click()
        assert shown.locator("h2").all_inner_texts() == ["Not poor"]
        assert page.evaluate("document.documentElement.scrollHeight") < 4000
