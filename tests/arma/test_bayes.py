import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers

import countzoo as cz
from tests.arma.support import TRUTH, by_the_paper, full_model


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective sample size):countzoo.errors.FitWarning")
def test_posterior_agrees_with_the_fit_and_the_paper(data, tmp_path):
    data = data.sample(frac=1, random_state=1)
    data.loc[9, "cases"] = np.nan
    model = full_model(data)
    fit = model.fit()
    post = model.sample(200, 100, 1, seed=1, priors={"sin52": dist.Normal(fit.params["sin52"], 0.04)})
    assert post.params["sin52"].std() == pytest.approx((0.04**-2 + fit.se["sin52"] ** -2) ** -0.5, rel=0.25)
    assert ((post.params.median() - fit.params).abs() < 0.7 * fit.se).all()

    draw, seen = post.params.iloc[7], data["cases"].notna()
    expected = by_the_paper(data.sort_index(), draw)[2][data.index[seen]]
    assert np.asarray(post.idata.log_likelihood["response"][0, 7]) == pytest.approx(expected)
    laws = [by_the_paper(data.sort_index()[:12], draw) for _, draw in post.params.iterrows()]
    means = np.mean([mean * (1 - extra) for mean, extra, _ in laws], axis=0)
    assert post.predict()["mean"].sort_index()[:12].to_numpy() == pytest.approx(means)

    post.save(tmp_path / "post")
    ahead = {"data": data.sort_index()[:2].assign(t=[157, 158]), "seed": 1}
    pd.testing.assert_frame_equal(cz.load(tmp_path / "post").forecast(**ahead), post.forecast(**ahead))
    cz.report(post, tmp_path / "report.html")
    assert "Counts and fit" in (tmp_path / "report.html").read_text("utf-8")


def test_program_draws_and_differentiates_the_recursion(fit, data, x64):
    problem = fit.problem
    inner = problem.parameters.to_inner(TRUTH)
    names = [
        name + ".inner" * any(name in design.names for design in problem.designs) for name in problem.parameters.names
    ]
    point = np.append(inner[:-1], TRUTH["dispersion"])

    def site(point, observe):
        fixed = handlers.substitute(handlers.seed(fit.model.program, 1), dict(zip(names, point, strict=True)))
        return handlers.trace(fixed).get_trace(observe=observe)["response"]

    def loglik(point):
        found = site(point, True)
        return found["fn"].log_prob(found["value"]).sum()

    def expected(point):
        values = problem.parameters.to_user(np.append(point[:-1], 1 / point[-1]))
        return by_the_paper(data, dict(zip(problem.parameters.names, values, strict=True)))[2].sum()

    differences = [(expected(point + shift) - expected(point - shift)) / 2e-5 for shift in 1e-5 * np.eye(9)]
    assert np.asarray(jax.jit(jax.grad(loglik))(point)) == pytest.approx(differences, abs=1e-5)
    drawn = np.asarray(jax.jit(lambda point: site(point, False)["value"])(point))
    refit = full_model(data.assign(cases=drawn)).fit()
    assert not np.array_equal(drawn, data["cases"])
    assert ((refit.params - pd.Series(TRUTH)).abs() < 4 * refit.se).all()


def test_priors_outside_a_range_are_refused(fit):
    for name in ("ar1", "dispersion"):
        with pytest.raises(cz.InputError, match="must lie between"):
            fit.model.sample(priors={name: dist.Normal()})
