import json
import re
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stanvi
from stanvi import StanVIError, StanVIWarning
from tests.stan.test_data import ENCODINGS


def tree(**variables):
    arrays = {
        name: (["chain", "draw", *(f"{name}{k}" for k in range(values.ndim - 2))], values)
        for name, values in variables.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays)})


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(4, 1000, *shape))


def test_measures_against_scipy():
    truth, ours = 2 * normal(2, 2), normal(2, 2, seed=1)
    ours[..., 0, 1] = np.exp(ours[..., 0, 1] / 2)
    ours[..., 1, 0] = 2 * ours[..., 0, 0] + 1
    report = stanvi.compare(tree(x=ours), tree(x=truth))
    row, a, b = report.table.loc["x[1,2]"], ours[..., 0, 1].ravel(), truth[..., 0, 1].ravel()
    assert row["error"] == pytest.approx(stats.wasserstein_distance(a, b) / b.std(), rel=0.01)
    assert row["mean_error"] == pytest.approx((a.mean() - b.mean()) / b.std(), rel=1e-3)
    assert row["sd_ratio"] == pytest.approx(a.std() / b.std())
    assert row["skew"] == pytest.approx(stats.skew(a), rel=0.01)
    assert report.table.loc["x[2,1]", "error"] == pytest.approx(0.5, abs=0.05)
    assert (report.worst_error, report.mean_error) == (
        report.table["error"].max(),
        report.table["error"].mean(),
    )
    assert report.correlation_error == pytest.approx(1, abs=0.05)


def test_noise_floor_is_what_exact_draws_show():
    reports = [
        stanvi.compare(tree(x=normal(30, seed=s)), tree(x=normal(30, seed=s + 50)))
        for s in range(9)
    ]
    assert np.median([r.worst_error for r in reports]) == pytest.approx(
        reports[0].noise_floor, rel=0.15
    )


def test_constants_are_no_error_unless_they_differ():
    ones = np.ones((4, 1000))
    truth = tree(x=normal(), c=ones + 1e-16 * normal())
    assert stanvi.compare(tree(x=normal(seed=1), c=ones), truth).table.loc["c", "error"] == 0
    assert stanvi.compare(tree(x=normal(seed=1), c=2 * ones), truth).worst_error == np.inf


def test_a_bad_reference_is_called_out(schools):
    with pytest.warns(StanVIWarning, match=r"R-hat is 1\.\d+ for x"):
        stanvi.compare(tree(x=normal()), tree(x=normal() + np.arange(4)[:, None]))
    with pytest.warns(StanVIWarning, match="unreliable"):
        careless = stanvi.nuts(schools, seed=1, adapt_delta=0.3, sampler="embedded")
    with pytest.warns(StanVIWarning, match=f"{careless.divergences} divergent"):
        stanvi.compare(careless, careless)


def test_variables_that_do_not_match_are_named(regression_fit):
    with pytest.warns(StanVIWarning) as caught:
        report = stanvi.compare(regression_fit, tree(beta=normal(3), sigma=normal(), tau=normal()))
    assert list(report.table.index) == ["sigma"]
    assert re.search(
        "sizes differ: beta.*stanvi lacks them: tau", " ".join(str(w.message) for w in caught)
    )
    with pytest.raises(StanVIError, match="no variable has the same name"):
        stanvi.compare(regression_fit, tree(other=normal()))
    with pytest.raises(StanVIError, match="cannot compare a int"):
        stanvi.compare(regression_fit, 3)


def test_posteriordb_draws(regression_fit, regression_nuts, tmp_path):
    beta, sigma = (regression_nuts.stan_variable(n).reshape(4, 1000, -1) for n in ("beta", "sigma"))
    chains = [
        {"beta[1]": b[:, 0].tolist(), "beta[2]": b[:, 1].tolist(), "sigma": s[:, 0].tolist()}
        for b, s in zip(beta, sigma, strict=True)
    ]
    with zipfile.ZipFile(tmp_path / "draws.json.zip", "w") as archive:
        archive.writestr("draws.json", json.dumps(chains))
    found = stanvi.compare(regression_fit, tmp_path / "draws.json.zip")
    np.testing.assert_allclose(found.table, stanvi.compare(regression_fit, regression_nuts).table)
    assert found.worst_error < 0.08


@pytest.mark.parametrize("semicolons", [False, True])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_csv_files_however_they_were_saved(tmp_path, encoding, semicolons):
    values = normal(2)[:1]
    rows = "\n".join(f"0.5,{a!r},{b!r}" for a, b in values[0].tolist())
    rows = rows.replace(",", ";").replace(".", ",") if semicolons else rows
    header = ";".join(["lp__", "x.1", "x.2"]) if semicolons else "lp__,x.1,x.2"
    (tmp_path / "é 1.csv").write_bytes(
        f"# modèle\n{header}\n{rows}\n\n".replace("\n", "\r\n").encode(encoding)
    )
    assert stanvi.compare(tree(x=values), tmp_path / "é 1.csv").worst_error == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n3", "line 3.*cut short"),
        ("x,y\n#N/A,1", "line 2: x is '#N/A'"),
        ("x,y\n1,two", "line 2: y is 'two'"),
        ("# only\nx,y", "no draws"),
        ("1,2\n3,4", "column names"),
    ],
)
def test_bad_csv_files(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(StanVIError, match=message):
        stanvi.compare(tree(x=normal()), tmp_path / "a.csv")


@pytest.mark.parametrize(("size", "panels"), [(1, (3, 1, 1)), (3, (3, 3, 6)), (300, (3, 12, 15))])
def test_plots_show_the_worst_parameters(size, panels):
    ours = normal(size, seed=1)
    ours[..., -1] += 1
    report = stanvi.compare(tree(x=ours), tree(x=normal(size)))
    for kind, count in zip(("moments", "densities", "pairs"), panels, strict=True):
        figure = report.plot(kind)
        figure.canvas.draw()
        assert len(figure.axes) == count
        assert f"x[{size}]" in {text.get_text() for text in figure.findobj(plt.Text)}
        plt.close(figure)
    with pytest.raises(StanVIError, match="ELBO trace"):
        report.plot("elbo")


def test_the_page_is_self_contained_and_text_stays_text(regression_fit, regression_nuts, tmp_path):
    label = r"<script>alert(1)</script> $\bad{$ & co"
    stanvi.compare({label: regression_fit, "b": regression_fit}, regression_nuts).save_html(
        tmp_path / "r.html"
    )
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
