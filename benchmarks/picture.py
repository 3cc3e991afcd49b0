"""The README's picture: stanvi beside ADVI and NUTS, on a model that was held out of tuning."""

from pathlib import Path

from matplotlib.figure import Figure

import stanvi
from benchmarks import peers
from benchmarks.applied import held_out
from stanvi.results.display.figures import REFERENCE, add_legend, color, draw_densities

FILE = Path(__file__).resolve().parent.parent / "docs" / "images" / "beside-advi.png"
ADVI_SEED = 2  # with 1, it stops with an error
SHOWN = {
    "b[1]": "mean height less 150 cm",
    "tau[1]": "sd of the boys' heights",
    "tau[2]": "sd of their growth rates",
}


def main() -> None:
    model = stanvi.Model(*held_out.oxford_boys())
    exact = stanvi.nuts(model, seed=1, draws=5000, adapt_delta=0.95).draws_pd()
    ours, (labels, advi, _) = (
        stanvi.fit(model, seed=1).draws_pd(),
        peers.advi(model, ADVI_SEED, False),
    )
    figure = Figure((8.5, 2.5), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, 3), SHOWN.items(), strict=True):
        lines = [(advi[:, labels.index(name)], color(1)), (ours[name].to_numpy(), color(0))]
        draw_densities(axes, exact[name].to_numpy(), lines)
        axes.set_title(title, size=11)
    add_legend(figure, [("NUTS", REFERENCE), ("stanvi.fit", color(0)), ("Stan's ADVI", color(1))])
    FILE.parent.mkdir(exist_ok=True)
    figure.savefig(FILE, dpi=110)


if __name__ == "__main__":
    main()
