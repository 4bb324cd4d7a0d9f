import jax
import jax.numpy as jnp
import numpy as np
import pytest

import countzoo as cz
from countzoo.inference.optimisers.em import Expectation, minimize_by_em
from countzoo.inference.optimisers.newton import Evaluation
from countzoo.inference.running.batches import run_batch
from countzoo.inference.running.runtime import keys
from countzoo.models.arma.bootstrap import replicate
from countzoo.models.arma.derivatives import evaluate
from countzoo.models.arma.recursion import follow
from countzoo.models.arma.solve import solve
from tests.arma.support import TRUTH, by_the_paper, full_model
from tests.compilations import new_code
from tests.lowering import assert_lowers_for_cuda, assert_sampler_lowers


def central_differences(function, x, slots, step=1e-5):
    return np.array(
        [(function(x + shift) - function(x - shift)) / (2 * step) for shift in step * np.eye(len(x))[slots]]
    )


@pytest.mark.parametrize("complete", [False, True])
@pytest.mark.parametrize("feedback", ["pearson", "log", "presence", "score", "endemic"])
def test_gradient_and_hessian_are_exact(data, feedback, complete, x64):
    data.loc[[5, 40, 41], "cases"] = np.nan
    problem = full_model(data.drop(index=70), zero_ar=[2], feedback=feedback).problem
    params = TRUTH | {"zero.ar2": 0.2, "epidemic.Intercept": -0.7, "decay": 0.4}
    x = problem.pack(problem.parameters.to_inner({name: params[name] for name in problem.parameters.names}))
    slots = problem.slots

    def at(x, given, complete=complete):
        return jax.device_get(jax.jit(evaluate)(problem.structure, x, problem.series, given, np.bool_(complete))[0])

    observed = at(x, problem.series.counts, False)
    given = observed.carry.latent
    point = at(x, given)
    assert point.gradient[slots] == pytest.approx(central_differences(lambda x: at(x, given).value, x, slots), abs=1e-5)
    assert point.hessian[slots] == pytest.approx(
        central_differences(lambda x: at(x, given).gradient, x, slots), abs=1e-4
    )
    # Fisher's identity: EM's objective touches the observed one.
    assert point.gradient == pytest.approx(observed.gradient)
    assert point.carry.objective == pytest.approx(observed.value)


def test_em_alone_climbs_steadily_to_the_closed_form(x64):
    """Counts of 0 or more from a mixture of certain zeros and a known law with P(0) = 1/2; the share is 1/2."""
    zeros, others = 75, 25

    def objective(x, extra, complete):
        share = jax.nn.sigmoid(x[0])
        observed = -zeros * jnp.log((1 + share) / 2) - others * jnp.log(1 - share)
        expected = -extra * jnp.log(share) - (zeros + others - extra) * jnp.log(1 - share)
        return jnp.where(complete, expected, observed), Expectation(observed, zeros * 2 * share / (1 + share))

    def point(x, extra, complete):
        (value, carry), gradient = jax.value_and_grad(objective, has_aux=True)(x, extra, complete)
        return Evaluation(value, gradient, jax.hessian(objective, has_aux=True)(x, extra, complete)[0], carry)

    @jax.jit
    def run(rounds):
        bound = jnp.full(1, jnp.inf)
        return minimize_by_em(
            point, jnp.full(1, -2.0), -bound, bound, jnp.zeros(()), rounds=rounds, tolerance=1e-14, max_steps=1
        )[0]

    share = jax.nn.sigmoid(-2.0)
    assert jax.nn.sigmoid(run(1).x[0]) == pytest.approx(0.75 * 2 * share / (1 + share))
    assert np.all(np.diff([run(rounds).value for rounds in range(1, 8)]) < 0)
    assert run(200).x[0] == pytest.approx(0, abs=1e-5)


def test_recursion_follows_the_paper_with_any_lags(data, x64):
    data.loc[[3, 30], "cases"] = np.nan
    params = TRUTH | {"ar13": 0.1, "zero.ar3": 0.3}
    problem = full_model(data, ar=[1, 13], zero_ar=[3]).problem
    x = problem.pack(problem.parameters.to_inner(params))
    predictors = np.asarray(jax.jit(follow)(problem.structure, x, problem.series).predictors)[:, problem.series.seen]
    mean, extra, _ = (values[problem.observed] for values in by_the_paper(data, params))
    assert np.exp(predictors[0]) == pytest.approx(mean)
    assert 1 / (1 + np.exp(-predictors[1])) == pytest.approx(extra)


def test_similar_models_and_growing_windows_share_one_compilation(fit, data):
    with new_code() as compiled:
        for length in range(130, 156, 5):
            full_model(data[:length], ma=length % 3, family=("zip", "zinb")[length % 2]).fit(starts=2)
    assert not compiled
    assert not jax.config.jax_enable_x64


def test_kernels_lower_for_cuda(fit, x64):
    assert_lowers_for_cuda(solve, fit.problem.maximisation("em"))
    assert_lowers_for_cuda(run_batch, replicate, 1, keys(1, 2), fit.job(None, None).shared)
    assert_sampler_lowers(fit.model, dense_mass=True)


def test_a_model_without_lags_has_its_bootstrap_and_backtest():
    data = cz.load_example("measles_bavaria")
    model = cz.CountARMA("cases ~ 1", data, time="t", family="poisson")
    errors = model.fit().bootstrap(400, seed=1).summary()["se"]
    assert errors["Intercept"] == pytest.approx(data["cases"].sum() ** -0.5, rel=0.15)
    assert model.backtest(156, seed=1).forecasts["mean"].item() == pytest.approx(data["cases"][:-1].mean(), rel=0.1)
