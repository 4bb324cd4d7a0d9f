"""The distribution, the program, the posterior and the bootstrap."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import sparse, special, stats

import countzoo as cz
from countzoo.inference.running.batches import run_batch
from countzoo.inference.running.runtime import keys
from countzoo.inference.samplers import target
from countzoo.likelihoods import CompositePoisson
from countzoo.models.composite.program import _Linearised
from countzoo.models.composite.whitening import prior_scales
from tests.composite import cases
from tests.lowering import assert_lowers_for_cuda, assert_sampler_lowers

SPACE, TIME = np.array([[1, 0.5, 0], [0, 0.5, 1]]), np.array([[1, 1, 3 / 7, 0], [0, 0, 4 / 7, 1]])
LOG_MEAN = np.random.default_rng(0).normal(size=(3, 4))
MEAN = (np.kron(SPACE, TIME) @ np.exp(LOG_MEAN).ravel()).reshape(2, 2)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_the_distribution_is_poisson_under_the_kronecker_product(kind, x64):
    counts, law = np.array([[0, 3], [2, 7]]), CompositePoisson(LOG_MEAN, kind(SPACE), TIME)
    score = jax.jit(lambda law: law.log_prob(counts))
    np.testing.assert_allclose(score(law), stats.poisson.logpmf(counts, MEAN))
    slope = jax.jit(jax.grad(lambda values: CompositePoisson(values, kind(SPACE), TIME).log_prob(counts).sum()))
    np.testing.assert_allclose(slope(LOG_MEAN), np.exp(LOG_MEAN) * (SPACE.T @ (counts / MEAN - 1) @ TIME))
    stacked = np.stack([LOG_MEAN, LOG_MEAN + 1])
    mapped = jax.jit(jax.vmap(lambda values: CompositePoisson(values, kind(SPACE), TIME).mean))(stacked)
    np.testing.assert_allclose(
        [mapped, CompositePoisson(stacked, kind(SPACE), TIME).variance], [[MEAN, MEAN * np.e]] * 2
    )


def test_draws_have_the_right_shape_and_moments(x64):
    law = CompositePoisson(LOG_MEAN, SPACE, TIME)
    draws = np.asarray(jax.jit(lambda key: law.sample(key, (20_000,)))(jax.random.key(1)))
    assert draws.shape == (20_000, *law.batch_shape)
    np.testing.assert_allclose([draws.mean(axis=0), draws.var(axis=0)], [MEAN, MEAN], rtol=0.05)


def test_large_counts_and_empty_cells_keep_the_density_exact(x64):
    def density(values):
        return CompositePoisson(values, np.eye(2)).log_prob(np.array([3e6, 0])).sum()

    value, slope = jax.jit(jax.value_and_grad(density))(np.array([np.log(3e6), -np.inf]))
    assert value == pytest.approx(-8.376000, abs=1e-6)
    np.testing.assert_allclose(slope, 0, atol=1e-6)
    with pytest.raises(cz.InputError, match=r"must end in \(3, 4\)"):
        CompositePoisson(LOG_MEAN.T, SPACE, TIME)


@pytest.mark.parametrize("coordinates", [cz.reparameterised, lambda program: program], ids=["own", "plain"])
def test_the_programs_density_is_prior_times_likelihood(rich, coordinates, x64):
    """Its change of coordinates must cancel, by the Jacobian that differentiation finds."""
    model, basis, layout = rich.model, rich.model.problem.basis, rich.model.problem.layout
    program, names = coordinates(model._program({"wet": dist.HalfNormal(0.7)})), model.problem.parameters.names
    unravel = target._unravel(program)

    def values(position):
        latent = target.constrain_fn(program, (), {}, unravel(position))
        sites = handlers.trace(handlers.substitute(program, latent)).get_trace()
        return jnp.concatenate([sites["coefficients"]["value"], jnp.stack([sites[n]["value"] for n in names[-4:]])])

    position = np.random.default_rng(1).normal(size=basis.size + 4) / 2
    density, point, jacobian = jax.jit(lambda z: (target.log_density(program)(z), values(z), jax.jacfwd(values)(z)))(
        position
    )
    coefficients, sds = np.split(np.asarray(point), [-4])
    fixed, precision = coefficients[basis.penalty.fixed], basis.precision(sds**2)
    level = np.log(model.problem.responses().sum() / layout.exposure.sum())
    prior = stats.norm.logpdf(coefficients[precision > 0], 0, precision[precision > 0] ** -0.5).sum()
    prior += stats.norm.logpdf([fixed[0] - level, *fixed[2:]], 0, 5).sum()
    prior += stats.halfnorm.logpdf(fixed[1], 0, 0.7 * basis.design.scale[1])
    prior += np.sum(np.log(2) + stats.t.logpdf(sds, 3, 0, prior_scales(model.problem)))
    means = layout.totals(layout.exposure * np.exp(basis.log_rate(basis.sites, coefficients[None])[..., 0]))
    ranges = special.logsumexp(stats.poisson.logpmf(np.arange(1, 21)[:, None], means), axis=0)
    likelihood = np.where(layout.hidden, ranges, stats.poisson.logpmf(layout.least, means)).sum()
    assert density == pytest.approx(prior + likelihood + np.linalg.slogdet(jacobian)[1], rel=1e-9)


def test_the_coordinates_have_an_inverse(x64):
    root, (mode, deviation, point) = (
        30 * np.random.default_rng(0).normal(size=(3, 7)),
        np.random.default_rng(1).random((3, 7)),
    )

    @jax.jit
    def there_and_back(point):
        transform = _Linearised(root, mode, deviation, np.ones(7))
        return transform.inv(transform(point))

    np.testing.assert_allclose(there_and_back(point), point, atol=1e-9)


def test_nuts_mixes_and_is_close_to_the_classical_fit(posterior, binned):
    summary, ours, theirs = posterior.summary(), posterior.predict(), binned.predict()
    assert summary.index.equals(binned.params.index)
    assert (summary["ess_bulk"] > 400).all()
    assert (np.abs(np.log(ours["mean"] / theirs["mean"])) < 0.5 * theirs["se_log"]).all()
    np.testing.assert_allclose(ours["se_log"], theirs["se_log"], rtol=0.3)
    assert posterior.idata.log_likelihood["response"].shape == (2, 1000, 10)
    np.testing.assert_allclose(posterior.idata.posterior_predictive["response"].sum("row").mean(), 159, rtol=0.02)


def test_the_posterior_of_the_total_is_the_gamma_of_a_flat_prior(posterior):
    total, law = posterior.aggregate().iloc[0], stats.gamma(sum(cases.BINNED))
    np.testing.assert_allclose(total[["mean", "lower", "upper"]], [law.mean(), *law.interval(0.95)], rtol=0.02)
    np.testing.assert_allclose(posterior.aggregate("bin")["allocated"], cases.BINNED)
    np.testing.assert_allclose(posterior.predict()["allocated"].to_numpy().reshape(10, 3).sum(axis=1), cases.BINNED)


def test_the_variational_fit_is_close_to_nuts(posterior):
    ours, exact = posterior.model.sample(1000, chains=1, seed=1, sampler="variational").predict(), posterior.predict()
    assert (np.abs(ours["mean"] - exact["mean"]) < 0.25 * exact["sd"]).all()
    np.testing.assert_allclose(ours["sd"], exact["sd"], rtol=0.25)


def test_a_prior_must_suit_its_parameter(binned):
    with pytest.raises(cz.InputError, match="'sd_x' must lie between 0"):
        binned.model.sample(priors={"sd_x": dist.Normal(0, 1)})


def test_the_bootstrap_centres_on_the_estimate(bootstrap, rich):
    # The trend terms are left out: they trade off against the penalised part, and show its smoothing bias.
    table = bootstrap.summary().loc[["Intercept", "wet"]]
    assert bootstrap.status.isin(["converged", "boundary"]).all()
    assert (table["bias"].abs() < 3.5 * table["se"] / np.sqrt(20)).all()
    frame = bootstrap.predict()
    pd.testing.assert_series_equal(frame["mean"], rich.predict()["mean"])
    assert 0.8 < (frame["rrmse"] / frame["se_log"]).median() < 1.6


def test_a_replicate_depends_only_on_the_seed_and_its_number(bootstrap, rich, tmp_path):
    first = rich.bootstrap(3, seed=1, checkpoint=tmp_path / "run.npz")
    pd.testing.assert_frame_equal(first.params, bootstrap.params.head(3))
    pd.testing.assert_frame_equal(rich.bootstrap(3, checkpoint=tmp_path / "run.npz").predict(), first.predict())


def test_the_bootstrap_error_of_the_total_is_poisson():
    fit = cases.bins([0, 1, 0, 2, 3, 5, 2, 4, 1, 2]).fit()
    run = fit.bootstrap(150, seed=1)
    assert set(run.status) == {"converged", "boundary"}
    assert run.aggregate()["mse"].item() == pytest.approx(20, rel=0.35)


def test_the_bootstrap_and_sampler_lower_for_cuda(rich, x64):
    job = rich.job(None, None)
    assert_lowers_for_cuda(run_batch, job.kernel, 1, keys(1, 2), job.shared)
    assert_sampler_lowers(rich.model)
