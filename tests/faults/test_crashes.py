"""No input ends in a traceback, and a setting is checked before the work starts."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxcopula as jc
from jaxcopula._cli.main import main
from tests.faults.tables import PAIR, ml

UNIFORMS = special.ndtr(PAIR.to_numpy())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_a_fit_of_many_zeros_ends():
    """Its quick form is `test_no_module_asks_for_lapack`."""
    draws = np.random.default_rng(0)
    z = 0.9 * draws.normal(size=(11_000, 1)) + 0.19**0.5 * draws.normal(size=(11_000, 20))
    fit = jc.fit(np.maximum(z - 0.5, 0), copula="gaussian", chains=2, warmup=10, draws=10)
    assert fit.posterior.sizes["draw"] == 10


@pytest.mark.slow
def test_frank_with_censoring():
    margins = {"p": "normal", "q": {"family": "normal", "censor_above": 1}}
    fit = ml(PAIR.assign(q=PAIR["q"].clip(upper=1)), "frank", margins=margins)
    assert_allclose(fit.summary().loc["frank_theta", "mean"], 3.093, atol=2e-3)
    assert_allclose(fit.log_likelihood, -1081.41, atol=0.01)


def test_two_sizes_of_one_family_can_read_their_stored_prior():
    from jaxcopula._copulas.prior import Prior
    from jaxcopula._copulas.spec import CopulaSpec

    spec = CopulaSpec.parse("normal_mixture(components=2)+normal_mixture(components=4)")
    for given in None, {"shares": 3}:
        prior = Prior.resolve(given, spec.names, spec.template(2))
        stored = json.loads(json.dumps(prior.as_dict(spec.names)))
        assert Prior.resolve(stored, spec.names, spec.template(2)) == prior


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcopula.FitWarning")
def test_two_sizes_of_one_family_score_and_impute(tmp_path):
    spec = "normal_mixture(components=2)+normal_mixture(components=4)"
    fit = jc.fit(PAIR[:100], copula=spec, chains=1, warmup=5, draws=10)
    fit.save(tmp_path, report=False)
    for each in fit, jc.load(tmp_path):
        assert np.isfinite(each.score(PAIR[:5])).all()
        assert each.impute(PAIR[:5].assign(q=np.nan), 1)[0].notna().all(axis=None)


def test_false_is_no_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PAIR.assign(q=PAIR["q"] + 3).to_csv("t.csv", index=False)
    margins = [f"--margin={name}=normal; shared=false" for name in "pq"]
    flags = ["--out=run", "--copula=gaussian", "--method=ml", "--no-report"]
    assert main(["fit", "t.csv", *margins, *flags]) == 0
    means = jc.load("run").summary()["mean"]
    assert_allclose(means[["margins[p: mean]", "margins[q: mean]"]], [0.094, 3.087], atol=1e-3)


@pytest.mark.parametrize("family", ["gumbel+frank", "gumbel(ar1)"])
def test_a_simulated_component_has_one_family(family, tmp_path, capsys):
    component = f'[[simulate.component]]\nfamily = "{family}"\ntheta = 3.0'
    (tmp_path / "c.toml").write_text(f"[simulate]\nrows = 9\ncolumns = 2\n{component}")
    assert main(["simulate", str(tmp_path / "c.toml"), "--out", str(tmp_path / "t.csv")]) == 2
    assert "one family" in capsys.readouterr().err


def test_gibbs_asks_for_survival_inside_a_mixture():
    copula = jc.Survival(jc.Mixture([jc.Joe(1.5), jc.Clayton(1.0)], [0.3, 0.7]))
    with pytest.raises(jc.InputError, match="Put Survival inside the mixture"):
        jc.gibbs(copula, jc.Cells.from_bounds(UNIFORMS, UNIFORMS))


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("[report]\nclasses = 1", "`classes` must be"),
        ("[report]\ncutoff = 2.0", "`cutoff` must be"),
        ('[report]\nwindows = [["p", "r"]]', "'r', which is no period"),
        ("[compare]\nfolds = 1", "`folds` must be"),
        ('[compare]\ncopulas = ["gausian"]', "Did you mean 'gaussian'"),
        ('[compare]\ncopulas = ["gaussian(factors=5)"]', "`factors` must be"),
        ('[fit]\ncopula = "auto"\n[prior]\nthetta = [1, 1]', "Did you mean 'theta'"),
    ],
)
def test_a_bad_setting_is_refused_before_the_fit(section, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxcopula._fit.problem.Problem.build", lambda *_, **__: 1 / 0)
    PAIR.to_csv("t.csv", index=False)
    (tmp_path / "c.toml").write_text(f'[data]\npath = "t.csv"\n{section}')
    assert main(["fit", "c.toml", "--out", "run"]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_vmap_over_the_rows_of_cells():
    copula, cells = jc.Gumbel(1.5), jc.Cells.from_bounds(UNIFORMS[:9], UNIFORMS[:9])
    assert_allclose(jax.vmap(copula.log_likelihood)(cells), copula.log_prob(UNIFORMS[:9]))
    with pytest.raises(jc.InputError, match=r"shape \(rows, columns\)"):
        copula.log_likelihood(jax.tree.map(lambda leaf: leaf[None], cells))
