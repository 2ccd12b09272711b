import numpy as np
import pytest
from matplotlib.figure import Figure

from geojax.errors import InputError
from geojax.rendering.document import Curves, Histogram, Plan
from geojax.rendering.figure import draw, figure_bytes
from tests.rendering.documents import HOSTILE, degenerate_drawings, hostile

pytestmark = pytest.mark.filterwarnings("error")


def test_a_plan_is_in_metres_and_its_legend_gives_the_exaggeration():
    east, north = np.array([2.6e6, 2.6e6 + 300]), np.array([1.2e6, 1.2e6 + 100])
    ax = draw(Plan(["A", "B"], east, north, arrows=np.array([[0.003, -0.004], [np.nan] * 2])), Figure().add_subplot())
    ax.figure.draw_without_rendering()
    factor = float(ax.get_legend().get_texts()[-1].get_text().split("×")[1].strip(" )").replace(",", ""))
    tail, tip = ax.collections[0].get_paths()[0].vertices[:2]
    assert tail.tolist() == [2.6e6, 1.2e6]
    assert (tip - tail) / factor == pytest.approx([0.003, -0.004])
    assert ax.get_aspect() == 1
    assert ax.get_xlim()[0] < east[0] < east[1] < ax.get_xlim()[1] < east[1] + 300
    assert [text.get_text() for text in ax.texts] == ["A", "B"]


@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), ("svg", b"<?xml"), (".PDF", b"%PDF")])
def test_each_format_is_written_with_hostile_text(suffix, start):
    curves = Curves(HOSTILE[3], HOSTILE[3], np.arange(2.0), np.ones((len(HOSTILE), 2)), HOSTILE)
    content = figure_bytes([hostile().sections[1].items[0], Histogram(HOSTILE[3], np.zeros(2), 3), curves], suffix)
    assert content.startswith(start)
    assert b"<img" not in content


def test_a_label_is_shown_as_it_is():
    ax = draw(Curves("x", "y", np.arange(2.0), np.ones((2, 2)), ["_a", "$b$"]), Figure().add_subplot())
    texts = ax.get_legend().get_texts()
    assert [(text.get_text(), text.get_parse_math()) for text in texts] == [("_a", False), ("$b$", False)]


@pytest.mark.parametrize("item", degenerate_drawings())
def test_degenerate_items_are_drawn(item):
    assert b"nan" not in figure_bytes([item], "svg")


def test_refusals_name_the_cause():
    with pytest.raises(InputError, match=r"\.png, \.svg or \.pdf"):
        figure_bytes(degenerate_drawings(), ".bmp")
    with pytest.raises(InputError, match="nothing to draw"):
        figure_bytes([], ".png")
