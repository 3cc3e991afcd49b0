"""The paper's two models, the readers of its data, and correlations from any table."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import stanvi
from stanvi import StanVIError, StanVIWarning
from stanvi.applications.correlation import score_table
from stanvi.applications.scores import normal_scores
from stanvi.examples import model_path, read_inequality, read_polypharmacy
from stanvi.stan.inputs.text_table import TextTable
from tests.stan.test_data import ENCODINGS
from tests.support import central_differences


def omega(eta, size):
    angles, factor = iter(np.pi * special.ndtr(eta)), np.zeros((size, size))
    for i in range(size):
        left = 1.0
        for j, angle in zip(range(i), angles, strict=False):
            factor[i, j], left = left * np.cos(angle), left * np.sin(angle)
        factor[i, i] = left
    return factor @ factor.T


def correlation_posterior(theta, x):
    """Section 4.2, term by term."""
    count = x.shape[1] * (x.shape[1] - 1) // 2
    chi, xi, nu, kappa = np.split(np.exp(theta[count:]), [count, count + 1, 2 * count + 1])
    matrix = omega(theta[:count] * np.sqrt(xi * chi), x.shape[1])
    total = stats.multivariate_normal(cov=matrix).logpdf(x).sum() - stats.norm.logpdf(x).sum()
    for value, scale in ((chi, 1 / nu), (xi, 1 / kappa), (nu, 20), (kappa, 20)):
        total += np.sum(stats.invgamma(0.5, scale=scale).logpdf(value) + np.log(value))
    return total + stats.norm.logpdf(theta[:count]).sum(), matrix


def correlation_model(rows, size):
    x = np.random.default_rng(0).normal(size=(rows, size))
    return stanvi.Model(model_path("regularized_correlation"), {"N": rows, "r": size, "x": x}), x


@pytest.mark.parametrize(("rows", "size"), [(30, 2), (30, 5), (3, 4)])
def test_correlation_model_matches_numpy(rows, size):
    model, x = correlation_model(rows, size)
    theta = np.random.default_rng(1).uniform(-0.7, 0.7, model.dimension)
    (value,), (gradient,) = model._loaded.backend.log_density_gradient(theta[None])
    expected, matrix = correlation_posterior(theta, x)
    assert value == pytest.approx(expected, abs=1e-7)
    slopes = central_differences(lambda point: correlation_posterior(point, x)[0], theta)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-6)
    outputs = model._loaded.backend.constrain(theta[None], 0)[0][0, model.dimension :].reshape(
        2, size, size
    )
    np.testing.assert_allclose(outputs, [matrix, 6 / np.pi * np.arcsin(matrix / 2)], atol=1e-12)


def test_correlation_model_stays_finite_where_phi_saturates():
    model, _ = correlation_model(101, 49)
    assert model.dimension == 3530
    points = np.random.default_rng(2).normal(size=(4, 3530)) * [[0], [2], [5], [15]]
    assert all(
        np.isfinite(part).all() for part in model._loaded.backend.log_density_gradient(points)
    )


def test_mixed_logistic_keeps_every_constant():
    rng = np.random.default_rng(0)
    data = {
        "N": 6,
        "P": 2,
        "J": 3,
        "X": rng.normal(size=(6, 2)),
        "subject": [1, 1, 2, 2, 3, 3],
        "y": [0, 1, 1, 1, 0, 0],
    }
    theta = rng.normal(size=6)
    chance = special.expit(data["X"] @ theta[:2] + np.repeat(theta[3:], 2))
    expected = (
        stats.bernoulli(chance).logpmf(data["y"]).sum() + stats.norm(0, 10).logpdf(theta[:3]).sum()
    )
    expected += stats.norm(0, np.exp(theta[2])).logpdf(theta[3:]).sum()
    model = stanvi.Model(model_path("mixed_logistic"), data)
    assert model._loaded.backend.log_density(theta[None])[0] == pytest.approx(expected)


def test_polypharmacy_as_ours_and_as_published(paper_data, tmp_path):
    ours = read_polypharmacy(paper_data / "polypharm.csv")
    table = pd.read_csv(paper_data / "polypharm.csv")
    assert (ours["N"], ours["P"], ours["J"]) == (3500, 8, 500)
    np.testing.assert_allclose(ours["X"][:, 3], np.log(table["AGE"] / 10))
    table.to_csv(tmp_path / "POLYPHARM.txt", sep="\t", index=False, lineterminator="\r\n")
    np.testing.assert_equal(read_polypharmacy(tmp_path / "POLYPHARM.txt"), ours)


def test_polypharmacy_design_and_errors(tmp_path):
    text = "id\tpolypharmacy\tmhv4\tinptmhv3\tgender\trace\tage\n"
    text += "9\t1\t2\t0\t1\t2\t10\n4\t0\t0\t2\t0\t0\t10\n"
    (tmp_path / "p.txt").write_text(text)
    data = read_polypharmacy(tmp_path / "p.txt")
    assert data["X"].tolist() == [[1, 1, 1, 0, 0, 1, 0, 0], [1, 0, 0, 0, 0, 0, 0, 1]]
    assert (data["subject"].tolist(), data["y"].tolist()) == ([2, 1], [1, 0])
    for old, new, message in (
        ("9\t1", "9\t2", "line 2: POLYPHARMACY is 2"),
        ("age", "years", "no column AGE"),
    ):
        (tmp_path / "p.txt").write_text(text.replace(old, new))
        with pytest.raises(StanVIError, match=message):
            read_polypharmacy(tmp_path / "p.txt")


def test_inequality_data(paper_data):
    changes = read_inequality(paper_data / "us_state_gini.csv")
    assert changes.shape == (101, 49)
    assert changes.loc[1918, "Alabama"] == pytest.approx(-0.05346, abs=1e-5)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_inequality_from_the_published_sheet(tmp_path, suffix):
    states = {"United States": 0.5, "Alaska": np.nan, "Ohio": 0.25, "New York": 0.5}
    rows = [
        (year, n, state, 0.1, gini + (year - 2000) ** 2 / 100)
        for year in (2002, 2000, 2001)
        for n, (state, gini) in enumerate(states.items())
    ]
    sheet, file = (
        pd.DataFrame(rows, columns=["Year", "st", "State", "Atkin05", "Gini"]),
        tmp_path / f"Frank.{suffix}",
    )
    write = pd.DataFrame.to_csv if suffix == "csv" else pd.DataFrame.to_excel
    write(sheet, file, index=False)
    changes = read_inequality(file)
    assert list(changes.columns) == ["New York", "Ohio"]
    np.testing.assert_allclose(changes["Ohio"], [0.01, 0.03])
    write(sheet.iloc[:-1], file, index=False)
    with pytest.raises(StanVIError, match="no Gini coefficient for New York 2001"):
        read_inequality(file)


@pytest.fixture(scope="module")
def table():
    matrix = np.array([[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]])
    latent = np.random.default_rng(0).multivariate_normal(np.zeros(3), matrix, 400)
    return pd.DataFrame(
        {"größe": np.exp(latent[:, 0]), "b": 5 + latent[:, 1] ** 3, "c": latent[:, 2]}
    )


@pytest.mark.parametrize("size", [100, 3000])
def test_scores_undo_a_skewed_margin(size):
    latent = np.random.default_rng(0).normal(size=size)
    assert np.corrcoef(normal_scores(1e9 + 1e3 * np.exp(latent)), latent)[0, 1] > 0.98


@pytest.mark.filterwarnings("ignore:The fit is")
def test_correlations_are_labelled_and_near_the_sample_ones(table):
    result = stanvi.fit_correlation(table, seed=1)
    np.testing.assert_allclose(result.matrix(), table.corr("spearman"), atol=0.04)
    assert result.matrix("copula").loc["größe", "b"] == pytest.approx(0.7, abs=0.06)
    summary = result.summary()
    assert list(summary.index) == [("größe", "b"), ("größe", "c"), ("b", "c")]
    assert summary.loc[("b", "c"), "mean"] == pytest.approx(result.draws("c", "b").mean())
    assert 0.5 < summary.loc[("b", "c"), "sd"] * 400**0.5 < 1.1  # the prior shrinks it


@pytest.mark.filterwarnings("ignore:The result is")
def test_exact_correlations_are_those_of_nuts(table):
    result = stanvi.fit_correlation(table[["b", "c"]][:60], exact=True, seed=1)
    reference = stanvi.nuts(result.model, seed=1, adapt_delta=0.9, sampler="embedded")
    ours, theirs = result.draws("b", "c"), reference.stan_variable("spearman")[:, 0, 1]
    assert stats.wasserstein_distance(ours, theirs) < 0.1 * theirs.std()
    assert result.posterior.fit is result.fit
    assert "ess_bulk" in result.summary()


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "index": True}], ids=str
)
def test_tables_however_they_were_saved(table, tmp_path, encoding, style):
    text = (
        "Survey of 2020\n\n" + table.to_csv(**{"index": False, **style}) + "\n\nSource: made up\n"
    )
    (tmp_path / "t.csv").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    found = score_table(tmp_path / "t.csv")
    assert list(found.columns) == list(table.columns)
    np.testing.assert_allclose(found, score_table(table))


def test_missing_values_and_text_are_left_out_with_a_warning(table):
    with pytest.warns(StanVIWarning, match=r"2 of 400 rows .* in c \(2\)"):
        assert len(score_table(table.assign(c=table["c"].mask(table.index < 2)))) == 398
    with pytest.warns(StanVIWarning, match="don't hold numbers: name"):
        assert score_table(table.assign(name="x")).shape == (400, 3)


def test_labels_in_another_code_page_are_flagged(table, tmp_path):
    table.set_axis(["рост", "b", "c"], axis=1).to_csv(tmp_path / "t.csv", encoding="cp1251")
    with pytest.warns(StanVIWarning, match="not UTF-8.*line 1"):
        np.testing.assert_allclose(score_table(tmp_path / "t.csv"), score_table(table))


def test_tables_that_cannot_work(table, tmp_path):
    (tmp_path / "t.csv").write_text('a,b\n1,2\n3,"1,234"\n')
    for given, message in (
        (table.assign(d=1.0), "column d is constant"),
        (table.assign(d=-2 * table["c"]), "c and d are the same"),
        (table.assign(d=np.inf), "d has infinite"),
        (table.head(6).T, "3 complete rows are too few for 6 columns"),
        (pd.concat([table, table.sum().to_frame().T]), "last row is the total"),
        (table[["b"]], "from 2 to"),
        (tmp_path / "t.csv", "line 3: b is '1,234'"),
    ):
        with pytest.raises(StanVIError, match=message):
            stanvi.fit_correlation(given)


def read(tmp_path, text, heading):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    return TextTable(tmp_path / "t.csv").numbers(heading).tolist()


@pytest.mark.parametrize(
    ("text", "heading", "values"),
    [
        ("area;price\n1.648;0,5\n766;2\n1.200.000;3", "area", [1648, 766, 1_200_000]),
        ("area;price\n1.648;0.5\n766;2", "area", [1.648, 766]),
        ("area;price\n1.648;1\n2.766;2", "area", [1.648, 2.766]),
        ("area,price\n1.648,1\n766,2", "area", [1.648, 766]),
        ("# of rooms,price\n3,10\n4,20", "# of rooms", [3, 4]),
        ("# Source: us, 2020\nrooms,price\n3,10\n4,20", "rooms", [3, 4]),
        ("# by us, with care\nrooms,price\n3,10\n# and, later\n4,20", "rooms", [3, 4]),
        ("id,price,age\n#1,10,1\nA2,20,1\n#3,30,2", "price", [10, 20, 30]),
        ("id,price,age\n#1,10,1\n#2,20,1", "price", [10, 20]),
    ],
)
def test_dots_and_hashes_are_read_as_they_were_meant(tmp_path, text, heading, values):
    assert read(tmp_path, text, heading) == values


def test_what_could_be_read_two_ways_is_never_read_in_silence(tmp_path):
    with pytest.raises(stanvi.StanVIError, match=r"1\.648 beside 766"):
        read(tmp_path, "area;price\n1.648;1\n766;2", "area")
    with pytest.raises(stanvi.StanVIError, match="line 1: expected column names"):
        read(tmp_path, "7,3,9\n1,2,4\n5,1,2", "7")
    with pytest.warns(stanvi.StanVIWarning, match="1990, 1995, 2000 were taken for column names"):
        assert read(tmp_path, "1990,1995,2000\n1,2,4\n5,1,2", "1995") == [2, 1]
    with pytest.warns(stanvi.StanVIWarning, match="line 3 begins with #"):
        assert read(tmp_path, "a,b\n1,2\n#3,4\n5,6", "b") == [2, 6]


def test_another_librarys_frame_keeps_its_names(table):
    class Frame:
        """What polars offers."""

        columns = tuple(table.columns)

        def __getitem__(self, name):
            return table[name].tolist()

        def __array__(self, **_):
            return table.to_numpy()

    pd.testing.assert_frame_equal(score_table(Frame()), score_table(table))
