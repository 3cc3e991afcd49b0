"""A comparison as HTML: for a notebook, or as one page with no script and nothing to fetch."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from itertools import combinations
from typing import Any

from stanvi.reference.measured import Measured
from stanvi.results.saving.files import replacing
from stanvi.support.html import banner, paragraph
from stanvi.support.text import PathLike

_MOST_ROWS, _MOST_DENSITIES, _MOST_PAIRED = 500, 9, 4
_PANEL_WIDTH, _DPI = 3.4, 180  # about a phone's width, so that its text keeps its size there
_ERROR = (
    "A parameter's error is the Wasserstein distance between its two distributions, in the "
    "reference's standard deviations. A shift by a tenth of a standard deviation gives 0.1."
)
_SHIFT = (
    "Shift is the difference of the two means in the same units, and Sd ratio is the fit's "
    "standard deviation over the reference's."
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 64rem;
       margin: 1.5rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.2 } h2 { font-size: 1.25rem; margin: 2rem 0 .4rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .92rem }
th, td { padding: .2rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
td { white-space: nowrap } thead th { overflow-wrap: normal }
tbody th { text-align: left; font-weight: normal }
.rows tbody th { max-width: 14rem; min-width: 5.5rem } .rows td:first-of-type { font-weight: bold }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr)); gap: 1rem }
.panels img { width: 100% } .key span { margin-right: 1.2em; display: inline-block }
"""


def findings(measured: Measured) -> str:
    """For each fit, the verdict in the light of what the reference shows. Then the warnings."""
    parts = []
    for fit in measured.fits:
        title = "Verdict" if len(measured.fits) == 1 else f"Verdict on {fit.label}"
        if fit.verdict:
            parts.append(banner(measured.verdict(fit), measured.finding(fit), title))
        else:
            parts.append(paragraph([f"{fit.label}: {measured.finding(fit)}"]))
    return "".join([*parts, *(banner("", note, "Warning") for note in measured.warnings)])


def tables(measured: Measured, most_rows: int, heading: str) -> tuple[str, str]:
    title, rows = measured.rows_text(most_rows)
    scrolling = '<div style="overflow-x:auto">{}</div>'.format
    return (
        paragraph([_ERROR]) + scrolling(measured.overall_text().to_html(border=0)),
        f"<{heading}>{title}</{heading}>{paragraph([_SHIFT])}"
        + scrolling(rows.to_html(border=0, classes="rows")),
    )


def write_report(measured: Measured, path: PathLike) -> None:
    models = [source.fit.info.model for source in measured.fits if source.fit]
    title = escape(f"{models[0] if models else 'Fits'} against {measured.reference.label}")
    overall, rows = tables(measured, _MOST_ROWS, "h2")
    accounts = [paragraph(str(fit.own.account()).split("\n")) for fit in measured.fits if fit.own]
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        findings(measured),
        overall,
        *_sections(measured),
        rows,
        *(
            ["<h2>How it was fitted, and judged before comparing</h2>", *accounts]
            if accounts
            else []
        ),
        "</body></html>\n",
    ]
    with replacing(path) as stream:
        stream.write("\n".join(parts).encode(errors="replace"))


def _sections(measured: Measured) -> Iterator[str]:
    """Each panel is an image of its own, so that they can flow into one column."""
    from stanvi.reference import plots  # Matplotlib is slow to import

    labels = measured.reference.table.labels
    columns = list(range(len(labels)))
    key = "".join(
        f'<span><b style="color:{color}">&#9632;</b> {escape(label)}</span>'
        for label, color in plots.legend_entries(measured)
    )
    moment, marginal, pair = (
        partial(draw, measured=measured)
        for draw in (plots.draw_moment, plots.draw_marginal, plots.draw_pair)
    )
    sections = {
        "The main parameters, after any that are off by more than noise": [
            _panel(partial(marginal, column=c), labels[c], 2.1, title=labels[c])
            for c in measured.telling(columns, _MOST_DENSITIES)
        ],
        "Each parameter's mean, spread and skew": [
            _panel(partial(moment, moment=name, columns=columns), title, 3.4)
            for name, title in plots.MOMENTS.items()
        ],
        "Pairs, with contours around 50% and 90% of the mass": [
            _panel(
                partial(pair, horizontal=x, vertical=y),
                f"{labels[y]} against {labels[x]}",
                2.9,
                xlabel=labels[x],
                ylabel=labels[y],
            )
            for x, y in combinations(measured.telling(columns, _MOST_PAIRED), 2)
        ],
    }
    if any(source.fit for source in measured.fits):
        sections["The lower bound (ELBO) at each step"] = [
            _panel(partial(plots.draw_elbo, measured=measured), "ELBO", 2.4)
        ]
    yield f'<p class="key">In the figures: {key}</p>'
    for title, panels in sections.items():
        if panels:
            yield f"<h2>{title}</h2>"
            yield f'<div class="panels">{"".join(panels)}</div>'


def _panel(draw: Callable[[Any], object], description: str, height: float, **texts: str) -> str:
    from matplotlib.figure import Figure

    figure, image = Figure((_PANEL_WIDTH, height), layout="constrained"), io.BytesIO()
    draw(axes := figure.subplots())
    axes.set(**texts)
    figure.savefig(image, format="png", dpi=_DPI)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'
