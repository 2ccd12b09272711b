import re

import numpy as np
import pytest

from geojax.rendering import page as page_module, plan_html
from geojax.rendering.document import Column, Document, Facts, Notes, Plan, Table
from geojax.rendering.page import as_fragment, as_page
from geojax.rendering.text import printable
from tests.rendering.documents import HOSTILE, degenerate_drawings, document_of, hostile, railway, survey

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
OBSERVATIONS = "#section-3"


@pytest.fixture(scope="module")
def railway_html():
    return as_page(railway())


def settle(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def column(page, number, within=""):
    return page.locator(f"{within} td:nth-child({number})").all_text_contents()


def numbers(path):
    return np.array(re.findall(r"-?[\d.]+", path), float)


def pixels_per_metre(page, scale="map"):
    bar = page.locator(f".bar[data-scale={scale}]")
    size, unit = bar.text_content().split()[:2]
    return numbers(bar.locator("path").get_attribute("d"))[3] / float(size) / {"km": 1e3, "m": 1, "mm": 1e-3}[unit]


def triangles(page):
    """The centres of the fixed points' signs, in the plan's pixels."""
    return numbers(page.locator("[data-key=fixed] path").first.get_attribute("d")).reshape(-1, 3, 2).mean(axis=1)


def on_screen(page, pixel):
    page.locator(".plan").scroll_into_view_if_needed()
    box = page.locator(".plan .drawing").bounding_box()
    width = numbers(page.locator(".plan .drawing").get_attribute("viewBox"))[2]
    return (np.array([box["x"], box["y"]]) + 1 + pixel * (box["width"] - 2) / width).tolist()


def resize(page, width, height):
    page.set_viewport_size({"width": width, "height": height})
    settle(page)
    settle(page)


@pytest.fixture
def page(open_page, railway_html):
    return open_page(railway_html)


@pytest.fixture
def show(open_page):
    return lambda document, **options: open_page(as_page(document), **options)


def test_the_plan_survives_a_moment_with_no_width(page):
    before = page.locator(".bar").all_text_contents()
    size = page.viewport_size
    resize(page, 1, 1)
    resize(page, **size)
    assert page.locator(".bar").all_text_contents() == before


def test_the_script_draws_what_python_drew(page):
    def drawing():
        paths = page.locator(".layer path").evaluate_all("(paths) => paths.map((path) => path.getAttribute('d'))")
        return [np.sort(numbers(path)) for path in paths], page.locator(".plan .drawing text").all_text_contents()

    paths, texts = drawing()
    page.click("[name=reset]")
    settle(page)
    new_paths, new_texts = drawing()
    assert new_texts == texts
    for old, new in zip(paths, new_paths, strict=True):
        np.testing.assert_allclose(new, old, atol=0.11)


def test_zoom_pan_and_reset(page):
    whole, start = pixels_per_metre(page), triangles(page)
    assert page.locator(".thinned").is_visible()
    page.click("[name=in]")
    settle(page)
    assert pixels_per_metre(page) == pytest.approx(2 * whole, rel=0.01)
    before = triangles(page)[3]
    x, y = on_screen(page, before)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 10, y + 45)
    page.mouse.up()
    settle(page)
    assert min(np.hypot(*(triangles(page) - before - np.array([10, 45]) * 960 / 1078).T)) < 1
    page.click("[name=reset]")
    settle(page)
    np.testing.assert_allclose(triangles(page), start, atol=0.11)


def test_centimetres_are_resolved_in_national_coordinates(show):
    east = 32_500_000 + np.array([-1000, 0, 0.05, 1000])
    plan = Plan(list("ABCD"), east, np.full(4, 1e7), np.ones(4, bool))
    page = show(document_of(plan))
    for _ in range(12):
        points = triangles(page)
        page.mouse.move(*on_screen(page, points[np.argmin(np.abs(points[:, 0] - 480))]))
        page.keyboard.down("Control")
        page.mouse.wheel(0, -200)
        page.keyboard.up("Control")
        settle(page)
    b, c = triangles(page)
    assert c[0] - b[0] > 50
    assert (c[0] - b[0]) / pixels_per_metre(page) == pytest.approx(0.05, rel=0.01)


def square_site():
    east, north = np.random.default_rng(3).uniform(0, 1000, (2, 12))
    return survey([f"P{index}" for index in range(12)], east, north, 60)


def test_on_a_phone_ids_are_legible_and_a_tap_beside_a_suspect_selects_it(show):
    document = square_site()
    page = show(document)
    resize(page, 390, 800)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.locator("[data-key=labels] text").first.bounding_box()["height"] >= 11
    assert all(bar.bounding_box()["x"] + bar.bounding_box()["width"] < 390 for bar in page.locator(".bar").all())
    diamond = numbers(page.locator("[data-key=marked]").nth(1).locator("path").first.get_attribute("d"))
    x, y = on_screen(page, diamond.reshape(-1, 2).mean(axis=0))
    table = document.sections[3].items[0]
    ends = [ids[table.marked][0] for ids in table.links]
    for east, down in ((6, 0), (-6, 0), (0, 6), (0, -6)):
        page.keyboard.press("Escape")
        page.mouse.click(x + east, y + down)
        assert page.locator(".selection strong").text_content() == f"Line {ends[0]} – {ends[1]}"


def test_the_keyboard_selects_rows_and_points_and_moves_the_plan(show):
    page = show(square_site())
    page.locator("#section-2 th button").last.focus()
    for key in ("Tab", "ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    assert page.locator(".selection strong").text_content() == "Point P2"

    page.click("[name=reset]")
    page.locator(".plan .drawing").focus()
    settle(page)
    centre = numbers(page.locator(".cross").get_attribute("transform"))
    steps = np.round((triangles(page)[0] - centre) / 40).astype(int)
    for count, keys in zip(steps, (("ArrowLeft", "ArrowRight"), ("ArrowUp", "ArrowDown")), strict=True):
        for _ in range(abs(count)):
            page.keyboard.press(keys[int(count > 0)])
    before = pixels_per_metre(page)
    page.keyboard.press("Enter")
    assert page.locator(".selection strong").text_content() == "Point P0"
    page.keyboard.press("+")
    settle(page)
    assert pixels_per_metre(page) == pytest.approx(2 * before, rel=0.01)


def test_the_wheel_alone_scrolls_the_page_also_over_a_zoomed_plan(page):
    page.click("[name=in]")
    settle(page)
    scale = pixels_per_metre(page)
    page.mouse.move(*on_screen(page, np.array([480, 100])))
    before = page.evaluate("scrollY")
    page.mouse.wheel(0, 100)
    page.wait_for_function(f"() => scrollY > {before}")
    assert pixels_per_metre(page) == scale


def test_show_on_the_plan_keeps_the_controls_and_the_scale_bar_in_sight(show):
    page = show(square_site())
    resize(page, 1280, 800)
    page.locator(f"{OBSERVATIONS} tbody tr").first.click()
    page.get_by_text("Show on the plan").click()
    bar = page.locator(".bar[data-scale=map]").bounding_box()
    assert page.locator("[name=in]").bounding_box()["y"] >= 0
    assert bar["y"] + bar["height"] <= page.locator(".selection").bounding_box()["y"]


def test_enlarged_arrows_keep_their_proportions(show):
    arrows = np.array([[0.008, 0], [0.004, 0], [0.002, 0]])
    page = show(document_of(Plan(list("ABC"), np.array([0, 50, 100.0]), np.array([0, 50, 100.0]), arrows=arrows)))
    page.locator("[name=figures]").fill("4")
    shafts = numbers(page.locator("[data-key=arrows] path").first.get_attribute("d")).reshape(3, -1)
    lengths = shafts[:, 2] - shafts[:, 0]
    np.testing.assert_allclose(lengths / pixels_per_metre(page, "figures"), arrows[:, 0], rtol=0.01)


def test_the_filter_takes_a_whole_name_before_a_part(show):
    ids = ["14TV2", "14TV20", "A14TV2", "2", *(f"Q{index}" for index in range(10))]
    page = show(document_of(Table([Column("Id", ids), Column("line", np.arange(14.0), 0)])))
    for word, expected in (("14tv2", ids[:1]), ("2", ["2"]), ("1", ["14TV20"]), ("4TV", ids[:3]), ("14TV2 0", ids[:1])):
        page.get_by_label("Filter rows").fill(word)
        assert column(page, 1) == expected


def test_sliders_and_switches(page):
    before = pixels_per_metre(page, "figures")
    page.locator("[name=figures]").fill("3")
    assert pixels_per_metre(page, "figures") == pytest.approx(10 * before, rel=0.01)
    page.get_by_label("Error ellipse").uncheck()
    assert not page.locator("[data-key=ellipses]").is_visible()
    assert page.locator("[data-key=rectangles]").is_visible()


def test_sorting_is_numeric_or_natural_with_blanks_last(show):
    page = show(
        document_of(Table([Column("Id", ["P10", "P9", "P1", "", "Q"]), Column("v", [10, None, -2, 9, np.inf], 0)]))
    )
    for expected in (["-2", "9", "10", "inf", ""], ["inf", "10", "9", "-2", ""], ["10", "", "-2", "9", "inf"]):
        page.click("th:nth-child(2)")
        assert column(page, 2) == expected
    page.click("th:nth-child(1)")
    assert column(page, 1) == ["P1", "P9", "P10", "Q", ""]


def test_paging_sorting_and_filtering_reach_every_row(page):
    section = page.locator(OBSERVATIONS)
    section.get_by_text("Next").click()
    assert section.locator(".status").text_content() == "Rows 51 to 100 of 3,694."
    section.locator("th").nth(2).dblclick()
    assert column(page, 3, OBSERVATIONS)[0] == "1000.00"
    section.get_by_label("Filter rows").fill("p829")
    ends = railway().sections[3].items[0].links[1]
    assert column(page, 2, OBSERVATIONS) == ["P829"] * np.sum(ends == "P829")


def test_tables_and_plan_are_linked_both_ways(page):
    page.mouse.click(*on_screen(page, triangles(page)[7]))
    name = page.locator(".selection strong").text_content().removeprefix("Point ")
    assert abs(int(name[1:]) - 420) <= 1
    assert page.locator("#section-2 .selected td").first.text_content() == name
    page.locator(".selection").get_by_text("Observations").click()
    rows = list(zip(column(page, 1, OBSERVATIONS), column(page, 2, OBSERVATIONS), strict=True))
    assert rows == [row for row in zip(*railway().sections[3].items[0].links, strict=True) if name in row]

    whole = pixels_per_metre(page)
    page.locator(f"{OBSERVATIONS} tbody tr").first.click()
    assert pixels_per_metre(page) > 10 * whole
    assert set(rows[0]) <= set(page.locator("[data-key=labels] text").all_text_contents())
    assert len(numbers(page.locator(".highlight path").get_attribute("d"))) == 4
    page.keyboard.press("Escape")
    assert page.locator(".selected, .selection").count() == 0


def test_users_text_stays_text(show):
    page = show(hostile())
    expected = [printable(text) for text in HOSTILE]
    assert column(page, 1, "#section-2") == expected
    for row, text in zip(page.locator("#section-2 tbody tr").all(), expected, strict=True):
        row.click()
        assert page.locator(".selection strong").text_content() == f"Point {text}"
        assert text in page.locator("#section-1 [data-key=labels] text").all_text_contents()
    assert page.title() == hostile().title
    assert page.locator("img").count() == 0
    assert page.locator("script:not([type])").count() == 1


def test_degenerate_input_is_shown(show):
    document = document_of(*degenerate_drawings(), Table([]), Table([Column("a", [], 1)]), Facts([]), Notes([]), "")
    page = show(document)
    for button in page.locator("[name=in]").all():
        button.click()
    settle(page)
    assert not re.search(
        r"NaN|nan|\binf", "".join(page.locator("figure > svg").evaluate_all("(all) => all.map((svg) => svg.outerHTML)"))
    )
    assert page.locator("figure").count() == len(degenerate_drawings()) - 1
    assert page.get_by_text("There is no plan").is_visible()
    assert show(Document("", "", [])).locator("section").count() == 0


def test_without_scripts_everything_shows(show):
    page = show(railway(60, 200), scripts=False)
    assert page.locator(f"{OBSERVATIONS} tbody tr:visible").count() == 200
    assert page.locator("[data-key=ellipses]").is_visible()
    assert page.locator(".control:visible").count() == 0


def test_a_print_holds_the_rows_of_all_pages(show):
    page = show(railway(60, 400))
    page.evaluate("addEventListener('beforeprint', () => { window.printed = document.querySelectorAll('td').length })")
    assert len(re.findall(rb"/Type /Page\b", page.pdf())) > 5
    assert page.evaluate("printed") == 60 * 3 + 400 * 4
    assert len(column(page, 1, OBSERVATIONS)) == page_module.PAGE_ROWS


@pytest.mark.parametrize(("columns", "millimetres"), [(7, 180), (9, 180), (14, 267), (19, 267)])
def test_a_wide_table_fits_the_paper(show, columns, millimetres):
    page = show(document_of(Table([Column("East", [2_600_000.0], 3, "m")] * columns, np.ones(1, bool))))
    page.emulate_media(media="print")
    assert page.locator("table").bounding_box()["width"] <= millimetres * 96 / 25.4
    assert (page.locator(".wide").count() == 1) == (millimetres > 180)


def test_limits_are_stated_and_spare_the_suspects(monkeypatch):
    monkeypatch.setattr(page_module, "MOST_ROWS", 70)
    monkeypatch.setattr(plan_html, "MOST_LINES", 70)
    html = as_page(railway(60, 200))
    assert "70 of the 200 rows" in html and "70 of 200 lines" in html
    assert "<td>1000.00</td>" in html and 'data-key="marked"' in html


def test_the_fragment_is_short_scoped_and_free_of_scripts():
    fragment = as_fragment(railway())
    assert "The first 10 of 3,694 rows." in fragment
    assert fragment.count("<tr") == 22
    assert not re.search("<script|<img|<input|<button", fragment + as_fragment(hostile()))
    style = re.sub(r"/\*.*?\*/", "", re.search("<style>(.*)</style>", fragment, re.S)[1])
    selectors = [selector for rule in re.findall(r"([^{}]+)\{", style) for selector in rule.split(",")]
    assert selectors and all(selector.strip().startswith(".geojax") for selector in selectors)
