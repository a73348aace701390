"""The pictures of the pipeline and the campaigns."""

import io

import numpy as np
from PIL import Image

from kmhe.report.charts import Chart, Heatmap, Panel
from kmhe.report.png import draw_png
from kmhe.report.results_page import ResultsPage
from kmhe.report.trajectories import Trajectories


def test_any_number_of_methods_and_any_column_name_can_be_drawn():
    truth = np.random.default_rng(0).normal(size=(50, 2))
    estimates = {f"method {number}": truth + number for number in range(11)}
    chart = Trajectories([r"$\nonsense$", "NH4"], truth, estimates, False, std=np.ones((50, 2))).chart()
    colours = [series.colour for series in chart.panels[1].marks[:8]]
    assert len(set(colours)) == 8
    assert Image.open(io.BytesIO(draw_png(chart))).size[0] == 1100


def test_thinned_points_keep_every_sparse_lab_value():
    truth = np.full((5000, 1), np.nan)
    truth[7::100] = 1.0
    points = Trajectories(["NH4"], truth, {"linear": np.zeros((5000, 1))}, False).points()
    assert len(points) < 250
    assert [point["time"] for point in points if point["truth"]] == list(range(7, 5000, 100))


def test_a_page_of_results_escapes_its_text_and_runs_no_script():
    chart = Chart([Panel([Heatmap(np.array([[0.01, np.nan]]), (1e-3, 1))])] * 3, height=2, columns=2)
    table = [["method", "ARMSE"], ["<script>", "0.1"]]
    page = ResultsPage("<b>", {"trials": 2}, ["<i> failed"], [], table, "", {"errors": chart}).html()
    assert "&lt;script&gt;" in page and "&lt;i&gt; failed" in page and "<script" not in page
    assert page.count('src="data:image/png') == 1
