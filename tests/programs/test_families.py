"""Every family's program and posterior, used through NumPyro's and ArviZ's own functions."""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import pytest
import xarray
from numpyro import handlers
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, log_likelihood
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.inspect import get_model_relations
from scipy import stats

import countzoo as cz
from tests.families import FAMILIES

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
OLD_ARVIZ = az.__version__.startswith("0.")
SIDS = cz.load_example("nc_sids")


def synthesis():
    data = FAMILIES["synthesis"].tables["data"].query("week < '2023-07'")
    return FAMILIES["synthesis"].build(data=data, evolution=0.02, max_clusters=2)


def spatial():
    """With a funnel, a constraint, a covariate far from 0, and a name that netCDF forbids."""
    data, graph = SIDS.assign(area=200 + SIDS["nonwhite"]), cz.load_example("nc_sids_graph")
    formula = "deaths ~ area + I(births / 1000)"
    return cz.AreaModel(formula, data, area="fips", exposure="births", area_effect="bym2", graph=graph)


MODELS = {name: family.build for name, family in FAMILIES.items()} | {"synthesis": synthesis, "area": spatial}


@pytest.fixture(scope="module", params=MODELS)
def post(request):
    sampler = {"sampler": "laplace"} if request.param in ("area", "gamma") else {"warmup": 300}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cz.FitWarning)
        return MODELS[request.param]().sample(300, chains=2, seed=1, log_likelihood=True, predictive=True, **sampler)


def flat(group):
    return {name: own.to_numpy().reshape(-1, *own.shape[2:]) for name, own in group.data_vars.items()}


def distance(found, post):
    """Of each parameter from the posterior mean, in posterior deviations."""
    return (
        pd.Series({name: float(np.mean(found[name])) for name in post.params}) - post.params.mean()
    ) / post.params.std()


def test_the_sample_sites_are_the_posteriors_own_quantities(post):
    relations = get_model_relations(post.model.program)
    assert relations["observed"] == ["response"]
    sampled = {name for name, kind in relations["sample_dist"].items() if kind != "Deterministic"} - {"response"}
    assert sampled <= set(post.idata.posterior.data_vars) and not any("inner" in name for name in sampled)


@pytest.mark.optimised
@pytest.mark.study
def test_plain_nuts_mixes_and_agrees(post):
    accept = 0.95 if isinstance(post.model, cz.CompositeLink) else 0.8
    chains = MCMC(
        NUTS(post.model.program, target_accept_prob=accept), num_warmup=300, num_samples=600, progress_bar=False
    )
    chains.run(jax.random.key(0))
    draws = chains.get_samples(group_by_chain=True)
    table = pd.DataFrame(summary({name: draws[name] for name in post.params})).T
    assert table["r_hat"].max() < 1.05 and table["n_eff"].min() > 60
    assert distance(draws, post).abs().max() < 0.5


@pytest.mark.study
def test_an_autoguide_trains_and_reports_what_it_learnt(post):
    guide, key = AutoNormal(post.model.program), jax.random.key(0)
    optimiser = optax.adam(optax.exponential_decay(0.05, 4000, 0.02))
    found = SVI(post.model.program, guide, optimiser, Trace_ELBO()).run(key, 4000, progress_bar=False)
    assert np.mean(found.losses[-200:]) < np.mean(found.losses[:20])
    reported = jax.jit(lambda: guide.sample_posterior(key, found.params, sample_shape=(400,)))()
    for name, trained in jax.jit(Predictive(guide, params=found.params, num_samples=400))(key).items():
        assert (np.abs(reported[name].mean(axis=0) - trained.mean(axis=0)) < 0.4 * trained.std(axis=0) + 1e-9).all()
    assert distance(reported, post)[post.params.columns[0]] == pytest.approx(0, abs=3)


def test_predictive_draws_from_idata_are_the_posteriors(post):
    predictive = Predictive(post.model.program, flat(post.idata.posterior), return_sites=["response"])
    found = np.asarray(jax.jit(lambda key: predictive(key, observe=False))(jax.random.key(0))["response"])
    own, observed = flat(post.idata.posterior_predictive)["response"], post.idata.observed_data["response"].to_numpy()
    if isinstance(post.model, cz.Synthesis):
        # The program draws given each log mean, which its own count has pinned down.
        assert stats.poisson(observed.sum()).std() < found.sum(axis=1).std() < 2 * np.sqrt(observed.sum())
        assert found.sum(axis=1).mean() == pytest.approx(observed.sum(), rel=0.005)
    else:
        assert stats.ks_2samp(found.sum(axis=1), own.sum(axis=1)).pvalue > 1e-3


def test_the_log_likelihood_from_idata(post):
    draws = flat(post.idata.posterior)
    found, expected = log_likelihood(post.model.program, draws)["response"], flat(post.idata.log_likelihood)["response"]
    if isinstance(post.model, cz.Synthesis):
        counts, log_mean = post.idata.observed_data["response"].to_numpy(), draws["log_mean"][:, *post.problem.cells()]
        expected = stats.poisson.logpmf(counts, np.exp(log_mean.astype(float)))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arviz_summarises_scores_plots_and_saves(post, tmp_path):
    idata, names = post.idata, [name.replace("/", "∕") for name in post.params]
    means = az.summary(idata, var_names=names, round_to="none")["mean"].astype(float)
    np.testing.assert_allclose(means[names], post.params.mean(), rtol=1e-6)
    score = az.loo(idata)
    elpd = score.elpd_loo if OLD_ARVIZ else score.elpd
    assert elpd < flat(idata.log_likelihood)["response"].mean(axis=0).sum() + 1
    assert az.compare({"one": idata, "other": idata})["elpd_diff"].abs().max() == 0
    counted = not isinstance(post.model, cz.Hurdle)
    assert (idata.observed_data["response"].dtype.kind == "i") == counted
    if OLD_ARVIZ:
        assert len(az.plot_ppc(idata, num_pp_samples=5).lines) >= 6
    else:
        plot = az.plot_ppc_rootogram if counted else az.plot_ppc_dist
        assert plot(idata, backend="matplotlib").viz["figure"].item().axes
    plt.close("all")
    idata.to_netcdf(str(tmp_path / "draws.nc"))
    back = az.from_netcdf(tmp_path / "draws.nc") if OLD_ARVIZ else xarray.load_datatree(tmp_path / "draws.nc")
    for group in ("posterior", "log_likelihood", "observed_data"):
        for name, values in idata[group].data_vars.items():
            xarray.testing.assert_equal(back[group][name], values)


def test_condition_and_do_take_the_parameters_names(post):
    name = "log_mean" if isinstance(post.model, cz.Synthesis) else "Intercept"
    draw = {site: values[0] for site, values in flat(post.idata.posterior).items()}
    lowered, rest = {name: draw[name] - 2.0}, {site: value for site, value in draw.items() if site != name}

    def total(program):
        fixed = handlers.substitute(
            program, substitute_fn=lambda site: rest.get(site["name"]) if site["type"] == "sample" else None
        )
        return Predictive(fixed, num_samples=50)(jax.random.key(0), observe=False)["response"].sum()

    program = post.model.program
    changed = [handlers.condition(program, lowered), handlers.do(program, lowered), handlers.condition(program, draw)]
    conditioned, done, plain = jax.jit(lambda: [total(one) for one in changed])()
    assert conditioned / plain < 0.3 and done / plain < 0.3
