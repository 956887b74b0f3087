"""`jaxcopula.fit` and its result, on tables whose truth is known."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxcopula as jc
from jaxcopula._margins.empirical import to_cells
from jaxcopula._mcmc import gibbs
from jaxcopula._posterior.naming import _relabel
from tests import tables
from tests.tables import read_columns

FRAME = tables.gaussian_incomes()


def cells_of(frame):
    columns, values = read_columns(frame, None, None)
    return to_cells([column.margin for column in columns], values)


def briefly(frame, **options):
    with pytest.warns(jc.ConvergenceWarning):
        return jc.fit(frame, **{"copula": "gaussian", "warmup": 20, "draws": 20, **options})


@pytest.fixture(scope="module")
def fit():
    return jc.fit(FRAME, copula="gaussian")


def test_defaults_converge_to_the_truth(fit):
    summary = fit.summary()
    assert fit.converged
    assert summary["r_hat"].max() < 1.01
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    assert (abs(summary["mean"] - tables.CORR[tables.PAIRS]) < 3 * summary["sd"]).all()
    assert set(fit.posterior) == {"gaussian_corr"}
    pair = fit.posterior["gaussian_corr"].sel(column_a="y0", column_b="y2")
    assert_allclose(pair.mean(), summary.loc["gaussian_corr[y0, y2]", "mean"])
    assert [atom["value"] for atom in fit.margins.loc["y0", "atoms"]] == [0, 3]


def test_the_seed_alone_fixes_the_draws():
    first = briefly(FRAME, draws=33, chains=3).posterior
    assert (first.sizes["chain"], first.sizes["draw"]) == (3, 33)
    with jax.enable_x64(False):
        again = briefly(FRAME.sample(frac=1, random_state=0), draws=33, chains=3).posterior
    xr.testing.assert_identical(first, again)
    assert not first.equals(briefly(FRAME, draws=33, chains=3, seed=1).posterior)


def test_a_run_that_reaches_the_cap_says_so():
    with pytest.warns(jc.ConvergenceWarning, match="ESS is .* Raise `max_draws`"):
        capped = jc.fit(FRAME, copula="gaussian", max_draws=30)
    assert not capped.converged
    assert "NOT converged" in repr(capped)


def test_score_is_the_log_mean_likelihood(fit):
    new = tables.gaussian_incomes(12, seed=1).set_axis(list("abcdefghijkl"))
    new.iloc[0], new.iloc[1, 1] = np.nan, np.nan
    found = fit.score(new[["y2", "y1", "y0"]].assign(note="text"), draws=25)
    assert list(found.index) == list(new.index)

    cells = to_cells([c.margin for c in read_columns(FRAME, None, None)[0]], new.to_numpy())
    matrices = fit.posterior["gaussian_corr"].values.reshape(-1, 3, 3)
    kept = matrices[np.linspace(0, len(matrices) - 1, 1000).round().astype(int)]
    chosen = kept[np.linspace(0, 999, 25).round().astype(int)]
    rows = [jc.Gaussian(corr).log_likelihood(cells) for corr in chosen]
    exact = special.logsumexp(rows, axis=0, b=1 / 25) - cells.log_width.sum(1)
    assert_allclose(found, exact, atol=5e-3)
    with pytest.raises(ValueError, match="no column 'y1'"):
        fit.score(new[["y0", "y2"]])


def test_samples_keep_the_atoms_and_the_dependence(fit):
    drawn = fit.sample(20_000, seed=1)
    assert drawn.equals(fit.sample(20_000, seed=1))
    assert_allclose((drawn == 0).mean(), (FRAME == 0).mean(), atol=0.01)
    assert_allclose((drawn["y0"] == 3).mean(), (FRAME["y0"] == 3).mean(), atol=0.01)
    assert_allclose(drawn.corr("spearman"), FRAME.corr("spearman"), atol=0.04)


def test_a_saved_run_loads_whole(fit, tmp_path):
    fit.save(tmp_path / "run", report=False)
    loaded = jc.load(tmp_path / "run")
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    xr.testing.assert_identical(loaded.sample_stats, fit.sample_stats)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.sample(20_000), fit.sample(20_000))
    assert (loaded.spec, loaded.diagnostics) == (fit.spec, fit.diagnostics)
    with pytest.raises(ValueError, match="already holds a run"):
        fit.save(tmp_path / "run")


@pytest.mark.parametrize("file", ["run.json", "posterior.nc", "arrays.npz", "summary.csv"])
def test_a_damaged_run_is_named(fit, tmp_path, file):
    fit.save(tmp_path, report=False)
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes()[:5])
    with pytest.raises(ValueError, match=f"damaged: {file}"):
        jc.load(tmp_path)


@pytest.mark.parametrize("file", ["posterior.nc", "arrays.npz", "summary.csv"])
def test_a_changed_bit_in_a_run_is_found(fit, tmp_path, file):
    fit.save(tmp_path, report=False)
    raw = (tmp_path / file).read_bytes()
    for place in np.random.default_rng(0).integers(len(raw), size=30):
        (tmp_path / file).write_bytes(raw[:place] + bytes([raw[place] ^ 1]) + raw[place + 1 :])
        with pytest.raises(jc.InputError, match=f"{file} has changed"):
            jc.load(tmp_path)


def test_a_summary_may_change_its_line_ends_but_not_lose_a_row(fit, tmp_path):
    fit.save(tmp_path, report=False)
    lines = (tmp_path / "summary.csv").read_bytes().splitlines()
    (tmp_path / "summary.csv").write_bytes(b"\r\n".join(lines))
    assert jc.load(tmp_path).summary().equals(fit.summary())
    (tmp_path / "summary.csv").write_bytes(b"\n".join(lines[:-1]))
    with pytest.raises(jc.InputError, match='remove "sha256"'):
        jc.load(tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    del record["sha256"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    assert len(jc.load(tmp_path).summary()) == len(lines) - 2


def test_a_later_format_is_refused(fit, tmp_path):
    fit.save(tmp_path, report=False)
    record = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps({**record, "format": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        jc.load(tmp_path)


def test_maximum_likelihood_agrees_with_the_posterior(fit, tmp_path):
    best = jc.fit(FRAME, copula="gaussian", method="ml")
    assert_allclose(best.summary()["mean"], fit.summary()["mean"], atol=0.012)
    assert_allclose(best.summary()["sd"], fit.summary()["sd"], rtol=0.12)
    copula = jc.Gaussian(best.posterior["gaussian_corr"].values[0, 0])
    exact = float(copula.log_likelihood(cells_of(FRAME)).sum())
    assert_allclose(best.log_likelihood, exact, atol=0.02)
    assert_allclose([best.aic, best.bic], np.array([2, np.log(400)]) * 3 - 2 * exact, atol=0.04)
    best.save(tmp_path, report=False)
    loaded = jc.load(tmp_path)
    assert loaded.aic == best.aic
    assert_allclose(loaded.score(FRAME).sum(), exact - cells_of(FRAME).log_width.sum(), atol=0.02)
    assert list(loaded.sample(5)) == list(FRAME)
    assert not hasattr(fit, "aic")


def test_one_theta_matches_integration_on_a_grid():
    frame, thetas = FRAME[:40], np.linspace(0.01, 6, 300)
    cells = cells_of(frame)
    likelihood = np.array([jc.Clayton(theta).log_likelihood(cells).sum() for theta in thetas])
    weights = special.softmax(likelihood + 2 * np.log(thetas) - 4 * thetas)
    found = jc.fit(frame, copula="clayton", prior={"theta": (3, 4)}, draws=3000)
    found = found.summary(margins="known").iloc[0]
    assert_allclose(
        found["mean"], weights @ thetas, atol=4 * found["sd"] / found["ess_bulk"] ** 0.5
    )
    assert_allclose(found["sd"] ** 2, weights @ thetas**2 - (weights @ thetas) ** 2, rtol=0.1)
    best = jc.fit(frame, copula="clayton", method="ml").summary().iloc[0]
    assert_allclose(best["mean"], thetas[likelihood.argmax()], atol=0.011)


def test_single_precision_matches(fit):
    single = jc.fit(FRAME, copula="gaussian", dtype="float32")
    assert single.posterior["gaussian_corr"].dtype == np.float32
    assert_allclose(single.summary()["mean"], fit.summary()["mean"], atol=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("draws", [200, None])
def test_fewer_rows_than_columns(draws):
    """The posterior crowds to singular matrices, so a short run cannot cover it, and says so."""
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 8)))
    with pytest.warns(jc.FitWarning) as caught:
        fit = jc.fit(frame, copula="gaussian", draws=draws)
    assert "prior dominates" in str(caught[0].message)
    if draws:
        assert (fit.summary()["mean"].abs() < 1).all()
        assert "have not converged" in str(caught[-1].message)
    else:
        assert fit.converged
        assert fit.summary()["sd"].min() > 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_gibbs_sweeps_return_where_the_joint_move_alone_is_stuck(monkeypatch):
    """The mode of this table lies on a narrow ridge, which says nothing of the posterior."""
    monkeypatch.setattr(gibbs, "_LONG_ENOUGH", 0)
    fit = jc.fit(pd.DataFrame(np.random.default_rng(0).normal(size=(5, 8))), copula="gaussian")
    assert fit.converged
    assert "Gibbs sweeps" in fit.diagnostics["step"]
    assert fit.summary()["sd"].min() > 0.15


OPPOSED = pd.DataFrame(
    np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 300)
)


@pytest.mark.filterwarnings("ignore:There is no standard error")
@pytest.mark.parametrize("family", ["clayton", pytest.param("gumbel", marks=pytest.mark.slow)])
def test_negative_dependence_is_named(family):
    with pytest.warns(jc.FitWarning, match="cannot describe negative dependence"):
        jc.fit(OPPOSED, copula=family, method="ml")


@pytest.mark.slow
def test_negative_dependence_goes_to_the_gaussian():
    assert jc.fit(OPPOSED).summary().loc["weights[gaussian]", "mean"] > 0.85


def test_switched_labels_are_undone():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([300, 280], (2, 200))
    thetas = rng.normal([1, 5], 0.3, (2, 200, 2))
    order = rng.permuted(np.broadcast_to([0, 1], thetas.shape), axis=2)
    order[0, :20] = [0, 1]
    parts = [{"theta": np.take_along_axis(thetas, order, 2)[..., i]} for i in range(2)]
    assert_array_equal(_relabel(np.take_along_axis(weights, order, 2), parts), weights)
    assert_array_equal(parts[1]["theta"], thetas[..., 1])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME.assign(y1="a"), {}, "'y1' holds text: 'a' in data row 1"),
        (FRAME.assign(y1=np.inf), {}, "'y1' holds an infinite"),
        (FRAME.assign(y1=2), {}, "'y1' has the single value"),
        (FRAME.assign(y1=np.nan), {}, "'y1' is empty"),
        (FRAME.assign(y1=2 * FRAME["y2"]), {}, "'y1' and 'y2' put the rows in the same"),
        (FRAME[:0], {}, "no rows"),
        (FRAME[["y0"]], {}, "at least two columns"),
        (FRAME[["y0", "y0"]], {}, "appears twice"),
        ("table.csv", {}, "read_table"),
        (FRAME, {"columns": ["y0", "y9"]}, "no column 'y9'"),
        (FRAME, {"margins": {"z": "discrete"}}, "not a modelled column"),
        (FRAME, {"copula": "gausian"}, "Did you mean 'gaussian'"),
        (FRAME, {"copula": "gaussian+"}, "Cannot read"),
        (FRAME, {"copula": "gaussian(factors=3)"}, "from 1 to 2"),
        (FRAME, {"copula": "clayton(ar1)"}, "takes no option"),
        (FRAME, {"prior": {"theta": (0, 1)}}, "above 0"),
        (FRAME, {"prior": {"df": (2, 1)}}, "no prior called 'df'"),
        (FRAME, {"chains": 0}, "`chains` must be"),
        (FRAME, {"draws": 10.5}, "`draws` must be"),
        (FRAME, {"sampler": "nuts"}, "Unknown sampler"),
        (FRAME, {"dtype": "float16"}, "Unknown dtype"),
    ],
)
def test_bad_input_is_named(frame, options, message):
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match=message):
        jc.fit(frame, **options)
