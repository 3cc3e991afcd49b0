"""A comparison as one HTML page, with no script and nothing to fetch."""

import base64
import io
from html import escape

from matplotlib.figure import Figure

from stanvi.reference.comparison import PLOTS, Comparison
from stanvi.reference.plots import draw_plot
from stanvi.results.files import replacing
from stanvi.results.summary import format_number
from stanvi.support.text import PathLike

_MAX_ROWS = 500
_CAPTIONS = {
    "moments": "Mean, standard deviation and skew against the reference",
    "densities": "Marginal densities",
    "pairs": "Pairs, with contours around 50% and 90% of the mass",
    "elbo": "The ELBO at each step",
}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block;
        overflow-x: auto }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
pre { white-space: pre-wrap; background: #f5f5f5; padding: .7rem }
img { max-width: 100% }
.warning { background: #fff3cd; padding: .7rem }
"""


def write_report(comparison: Comparison, path: PathLike) -> None:
    fits = [source.fit for source in comparison._fits if source.fit]
    title = escape(
        f"{fits[0].info.model if fits else 'Fits'} against {comparison._reference.label}"
    )
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        *(f'<p class="warning">{escape(note)}</p>' for note in comparison.warnings),
        *(f"<pre>{escape(str(source.own))}</pre>" for source in comparison._fits if source.own),
        "<p>A parameter's error is the Wasserstein distance between its two marginals, in the "
        "reference's standard deviations. The noise floor is the worst error that exact draws "
        "would show.</p>",
        comparison._overall_text().to_html(border=0),
    ]
    for kind in PLOTS if fits else PLOTS[:-1]:
        image = io.BytesIO()
        draw_plot(comparison, kind, None, Figure).savefig(image, format="png", dpi=90)
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        parts.append(f'<h2>{_CAPTIONS[kind]}</h2><img alt="{_CAPTIONS[kind]}" src="{source}">')
    table = comparison.table
    if len(table) > _MAX_ROWS:
        parts.append(f"<h2>The {_MAX_ROWS} largest errors of {len(table):,}</h2>")
        table = table.nlargest(_MAX_ROWS, "error")
    else:
        parts.append("<h2>Every parameter</h2>")
    parts += [table.to_html(border=0, float_format=format_number), "</body></html>\n"]
    with replacing(path) as stream:
        stream.write("\n".join(parts).encode(errors="replace"))
