"""The report as a browser shows it, and the plots as they are laid out."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest

import stanvi
from stanvi.results.draws import record_of
from tests.support import gaussian

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
# Headless windows can't be as narrow as a phone, but a frame can.
FRAME = """<iframe src="report.html" style="width:%dpx;height:700px;border:0"></iframe>
<pre></pre><script>
onload = () => {
  const page = frames[0].document, box = element => element.getBoundingClientRect();
  const tables = [...page.querySelectorAll("table")];
  const error = [...page.querySelectorAll(".rows th")].find(cell => cell.innerText == "Error");
  document.querySelector("pre").innerText = JSON.stringify({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    verdict: box(page.querySelector(".verdict")).bottom,
    error: box(error).right,
    hidden: Math.max(...tables.map(table => box(table).width - box(table.parentNode).width)),
    images: Math.min(...[...page.images].map(image => box(image).width / image.naturalWidth)),
  });
}</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome on the PATH")
@pytest.mark.parametrize("width", [375, 1280])
def test_the_report_in_a_browser(regression_fit, regression_nuts, tmp_path, width):
    stanvi.compare(regression_fit, regression_nuts).save_html(tmp_path / "report.html")
    (tmp_path / "frame.html").write_text(FRAME % width)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}/own"]
    page = subprocess.run(
        [*command, (tmp_path / "frame.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    found = json.loads(unescape(re.search("<pre>(.*?)</pre>", page)[1]))
    assert found["overflow"] == 0
    assert found["verdict"] < 350
    assert found["error"] < width
    assert found["hidden"] <= 0 or width < 500
    assert found["images"] * 180 / 72 * 10 > 11  # the pixels that a 10-point label gets


@pytest.mark.parametrize("size", [3, 300])
def test_the_moments_plot_neither_overprints_nor_clips(size):
    scales = np.geomspace(1e-3, 1e4, size)
    model = gaussian(scales * (-1) ** np.arange(size), np.diag(scales**2))
    fit = stanvi.fit(model, seed=1, draws=500)
    figure = stanvi.compare(fit, fit.redraw(500, seed=2)).plot()
    figure.canvas.draw()
    for axes in figure.axes:
        assert figure.bbox.y1 >= axes.title.get_window_extent().y1
        low, high = axes.get_xlim()
        labels = [t for t in axes.get_xticklabels() if low <= t.get_position()[0] <= high]
        boxes = [label.get_window_extent() for label in labels]
        assert len(boxes) > 1
        assert not any(one.overlaps(other) for one, other in pairwise(boxes))
    plt.close(figure)


@pytest.fixture
def blank_panels(monkeypatch):
    """For tests of a page's text, since rendering its pictures takes nearly all the time."""
    monkeypatch.setattr(plt.Figure, "savefig", lambda *_, **__: None)


@pytest.mark.usefixtures("blank_panels")
@pytest.mark.parametrize(
    ("shift", "word"), [(0.0, "good"), (0.35, "approximate"), (1.0, "unreliable")]
)
def test_the_banner_yields_to_what_the_comparison_shows(regression_fit, shift, word, tmp_path):
    record = record_of(regression_fit.redraw(seed=2))
    values = record.table.values + shift * record.table.values.std(axis=0)
    moved = stanvi.Fit(replace(record, table=replace(record.table, values=values)))
    assert moved.diagnostics.verdict == "good"
    report = stanvi.compare(moved, regression_fit)
    report.save_html(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text("utf-8"), report._repr_html_()):
        assert re.search(r"Verdict: (\w+)", page)[1] == word
        assert ("did not see" in page) == (word != "good")


@pytest.mark.usefixtures("blank_panels")
def test_the_panels_show_coefficients_and_scales_and_real_errors_but_not_noise(tmp_path):
    code = """parameters { vector[200] z; vector[3] b; real<lower=0> tau; }
    model { z ~ std_normal(); b ~ std_normal(); tau ~ lognormal(0, 0.2); }"""
    fit = stanvi.fit(stanvi.Model(code=code), seed=1, draws=1000)
    record = record_of(fit.redraw(1000, seed=2))
    record.table.values[:, 76] += 1
    stanvi.compare(stanvi.Fit(record), fit).save_html(tmp_path / "report.html")
    panels = re.findall(r'<img alt="(.*?)"', (tmp_path / "report.html").read_text("utf-8"))
    assert panels[:2] == ["z[77]", "tau"]
    assert set(panels[2:5]) == {"b[1]", "b[2]", "b[3]"}
    assert "tau against z[77]" in panels
