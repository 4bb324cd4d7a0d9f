"""Each family as one would first write it in NumPyro: non-centred, with NUTS's defaults and parallel chains.

Arguments: the family, and an npz file of its arrays. Prints the least effective size of the scalar parameters.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median

numpyro.set_host_device_count(4)
numpyro.enable_x64()


def normal(name, scale, *shape):
    return numpyro.sample(name, dist.Normal(0, scale).expand(shape))


def effects(name, count, prior_scale):
    return numpyro.sample(f"sd_{name}", dist.HalfNormal(prior_scale)) * normal(f"z_{name}", 1, count)


def area(design, counts, exposure):
    level = np.log(counts.sum() / exposure.sum())
    linear = level + design @ normal("beta", 2.5, design.shape[1]) + effects("area", len(counts), 1)
    numpyro.sample("counts", dist.Poisson(exposure * jnp.exp(linear)), obs=counts)


def gamma(design, amounts, group):
    positive, groups = amounts > 0, group.max() + 1
    logit = normal("zero", 2.5) + effects("zero", groups, 1.5)[group]
    numpyro.sample("zeros", dist.Bernoulli(logits=logit), obs=~positive)
    linear = design[positive] @ normal("beta", 2.5, design.shape[1]) + effects("group", groups, 1.5)[group[positive]]
    shape = numpyro.sample("shape", dist.LogNormal(0, 1.5))
    numpyro.sample("amounts", dist.Gamma(shape, shape * jnp.exp(-linear)), obs=amounts[positive])


def arma(design, counts):
    linear, ar = design @ normal("beta", 2.5, design.shape[1]), normal("ar", 0.5)
    dispersion = numpyro.sample("dispersion", dist.LogNormal(1, 1.5))

    def step(dynamic, row):
        mean = jnp.exp(row[0] + dynamic)
        return ar * (dynamic + (row[1] - mean) / jnp.sqrt(mean + mean**2 / dispersion)), mean

    means = jax.lax.scan(step, 0.0, (linear, counts))[1]
    numpyro.sample("counts", dist.NegativeBinomial2(means, dispersion), obs=counts)


def composite(fixed, penalised, sums, counts):
    level = np.log(counts.sum() / sums.sum())
    linear = level + fixed @ normal("beta", 2.5, fixed.shape[1]) + penalised @ effects("x", penalised.shape[1], 1)
    numpyro.sample("counts", dist.Poisson(sums @ jnp.exp(linear)), obs=counts)


def synthesis(means, variances, counts, prior_mean, prior_sd, step_sd):
    agents, series, periods = means.shape
    scales = np.where(np.arange(periods) == 0, prior_sd[:, None, None], step_sd[:, None, None])
    weights = prior_mean[:, None, None] + jnp.cumsum(scales * normal("z_steps", 1, agents + 1, series, periods), -1)
    factors = means + np.sqrt(variances) * normal("z_factors", 1, *means.shape)
    numpyro.deterministic("latest", weights[..., -1].mean(axis=1))
    numpyro.sample("counts", dist.Poisson(jnp.exp(weights[0] + jnp.sum(weights[1:] * factors, axis=0))), obs=counts)


kernel = NUTS(globals()[sys.argv[1]], init_strategy=init_to_median)
mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
mcmc.run(jax.random.key(1), **np.load(sys.argv[2]))
draws = [np.asarray(values) for name, values in mcmc.get_samples(True).items() if not name.startswith("z_")]
least = min(np.min(effective_sample_size(values)) for values in draws)
print(json.dumps({"ess": float(least), "r_hat": float(max(np.max(split_gelman_rubin(values)) for values in draws))}))
