"""The pages of real adjustments, in Chromium. `open_page` fails on any request, dialog or script error."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import geojax as gj
from geojax.rendering.sketch import sketched_places
from geojax.rendering.text import printable
from tests import surveys

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
HOSTILE = [
    "</script><script>alert(1)</script>",
    '"><img src=x onerror=alert(2)>',
    "<iframe src=x></iframe>&amp;",
    "\x1b[31m\u202e$x^2$",
    "__proto__",
]


@pytest.fixture
def show(open_page, tmp_path):
    def shown(result, **options):
        result.save(tmp_path / "result.html")
        return open_page((tmp_path / "result.html").read_text("utf-8"), **options)

    return shown


def section(page, title):
    return page.locator("section", has=page.get_by_role("heading", name=title, exact=True))


def table_column(table, title):
    number = table.locator("th").all_text_contents().index(title) + 1
    return table.locator(f"td:nth-child({number})").all_text_contents()


def symbols(page, key):
    """The widths in pixels of a layer's symbols, from the first one on."""
    paths = page.locator(f".layer[data-key={key}] path").evaluate_all("(all) => all.map((p) => p.getAttribute('d'))")
    outlines = [np.array(re.findall(r"-?[\d.]+", part), float) for part in "".join(paths).split("M")[1:]]
    return np.array([np.ptp(outline.reshape(-1, 2), axis=0).max() for outline in outlines])


def assert_prints_whole(page):
    """No table is wider than A4 paper, upright or on its side as it asks."""
    page.emulate_media(media="print")
    for table in page.locator(".table").all():
        width = 1009 if "wide" in table.get_attribute("class") else 680
        page.set_viewport_size({"width": width, "height": 1000})
        assert table.locator("table").bounding_box()["width"] <= width


def test_the_demo_shows_all_that_a_page_promises(show):
    result = gj.adjust(gj.demo_network(), gj.Biber())
    page, observations = show(result), result.observations
    assert "SUSPECT" in page.locator(".verdict.failed").text_content()
    new_points = result.points["ellipse_major"].notna().sum()
    assert len(symbols(page, "ellipses")) == len(symbols(page, "rectangles")) == new_points
    assert all(len(symbols(page, key)) for key in ("along", "across", "marked"))
    assert page.locator(".bar[data-scale=map]").is_visible()
    assert section(page, "Standardised residuals").locator("svg").first.is_visible()

    table = section(page, "Observations by station")
    assert table.locator("tr.marked").count() == observations["flagged"].sum()
    table.get_by_role("button", name="w", exact=True).click()
    table.locator("tbody tr").first.click()
    worst = observations.loc[observations["w"].abs().idxmax()]
    assert table.locator("tbody tr").first.locator("td").all_text_contents()[:2] == [worst["from"], worst["to"]]
    sizes = np.abs(np.array(table_column(table, "w"), float))
    assert (np.diff(sizes) <= 0).all()
    assert "L" in page.locator(".highlight path").get_attribute("d")
    assert_prints_whole(page)


@pytest.mark.parametrize("job", [gj.adjust, gj.design])
def test_hostile_names_stay_text(show, job):
    truth, net = surveys.scattered(5), gj.Network(HOSTILE[0])
    net.add_point(HOSTILE, *truth[:, :2].T, fixed=[True, True, False, False, False])
    for row, (kind, station, target, value, sigma) in enumerate(surveys.sights(truth)):
        ends = HOSTILE[station], HOSTILE[target]
        net.add(getattr(gj, kind), *ends, value=value + 0.1 * (row == 25), sigma=sigma, group=HOSTILE[1])
    net.add(gj.distance, HOSTILE[0], "<b>loose</b>", value=5.0, sigma=0.01)
    page = show(job(net))
    assert page.locator("img, iframe, b, main script:not([type='application/json'])").count() == 0
    assert HOSTILE[0] in page.title() and "<b>loose</b>" in section(page, "Warnings").text_content()
    points = section(page, "Points")
    assert points.locator("td:first-child").all_text_contents() == list(map(printable, HOSTILE))
    for row, name in zip(points.locator("tbody tr").all(), HOSTILE, strict=True):
        row.click()
        assert printable(name) in page.locator("g[data-key=labels] text").all_text_contents()
        assert page.locator(".highlight path").get_attribute("d")


def test_every_observation_shows_its_line_in_the_file(show):
    result = gj.adjust(gj.read(*sorted((Path(__file__).parents[2] / "examples").glob("point900-*.csv"))))
    table = section(show(result), "Observations by station")
    assert table_column(table, "line") == [str(line) for line in result.observations.line]


def test_a_levelling_gets_a_diagram_with_no_scale(show):
    net = gj.Network()
    net.add_point("A", height=0.0, fixed=True)
    net.add(gj.height_difference, list("ABCDAB"), list("BCDACD"), value=[1, 1, 1.001, -3, 2.02, 2], sigma=0.001)
    result = gj.adjust(net, gj.DataSnooping())
    page = show(result)
    page.click("[name=in]")
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    assert page.locator(".bar[data-scale=map], .north").count() == 0
    assert "×" not in page.locator(".bar").text_content()
    assert "only shows how points are joined" in page.locator(".plan figcaption").text_content()
    ax = result.plot(Figure().add_subplot())
    assert {text.get_text() for text in ax.texts} == set("ABCD") and not len(ax.get_xticks())


def test_a_diagram_keeps_loops_round_and_pieces_apart():
    ring = np.arange(12)
    places = sketched_places(16, np.append(ring, [12, 12, 12]), np.append((ring + 1) % 12, [13, 14, 15])) @ [1, 1j]
    assert np.abs(places[:12] - places[:12].mean()) == pytest.approx(2, abs=0.4)
    assert np.sort(np.abs(places[:, None] - places))[:, 1].min() > 0.5


def test_large_rectangles_leave_the_ellipses_legible(show):
    truth = surveys.scattered(6)
    rows = surveys.sights(truth, ("direction", "slope_distance", "zenith_angle"), noise=0.1)
    page = show(gj.adjust(surveys.network(truth, rows)))
    assert symbols(page, "ellipses").max() > 10 and symbols(page, "rectangles").max() < 200
    assert page.locator(".bar[data-scale=ellipses], .bar[data-scale=rectangles]").count() == 2
    before = symbols(page, "rectangles")
    page.locator("[name=rectangles]").fill("-3")
    assert symbols(page, "rectangles") == pytest.approx(before / 10, abs=0.3)


def test_a_notebook_shows_a_result_with_no_script(open_page):
    page = open_page(gj.adjust(surveys.point_900())._repr_html_(), scripts=False)
    assert page.locator("script").count() == 0
    assert page.locator(".plan .drawing").is_visible() and "522300.0025" in page.locator(".geojax").text_content()


def test_on_a_phone_the_outcomes_stay_in_view(show):
    page = show(
        gj.adjust(gj.read(Path(__file__).parents[2] / "examples" / "site-simulated.gkf"), point_tolerance=0.015)
    )
    page.set_viewport_size({"width": 390, "height": 800})
    for title in ("Traverse closures", "Tolerances"):
        box = section(page, title).get_by_role("cell", name="FAILS").first.bounding_box()
        assert 195 < box["x"] < box["x"] + box["width"] <= 390 and box["height"] < 30
    table = section(page, "Traverse closures")
    table.get_by_role("button", name="outcome").click()
    table.get_by_role("button", name="outcome").click()
    assert table_column(table, "outcome")[0] == "passes"


@pytest.mark.long
def test_the_railway_survey_stays_readable(shared_data, show):
    page = show(gj.adjust(gj.read(shared_data / "gama" / "exact" / "gama-railway-survey-with-aproximate-xy.gkf")))
    verdict = page.locator(".verdict:not(.passed)").text_content()
    assert "162 observations are UNCHECKED" in verdict and "130 in 65 side shots" in verdict
    table = section(page, "Observations by station")
    assert "of 3,694" in table.locator(".status").text_content() and table.locator("tbody tr").count() == 50
    whole = len(symbols(page, "ellipses"))
    section(page, "Points").locator("tbody tr").nth(30).click()
    assert 5 < len(symbols(page, "ellipses")) < whole < 200
    assert 5 < page.locator("g[data-key=labels] text").count() < 60
    assert table.locator("tr.selected").count()
    assert_prints_whole(page)
