"""The NumPyro program, with the labels, the factors and the intercept noise summed or integrated out."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions.transforms import AffineTransform, ComposeTransform

from countzoo.compiling.kernels import compiled
from countzoo.inference.running.runtime import keys
from countzoo.inference.samplers.preconditioning import Preconditioned
from countzoo.inference.samplers.sampling import Hints
from countzoo.inference.samplers.splitmix import splitmix_key
from countzoo.inference.samplers.target import sample_response
from countzoo.likelihoods.poisson import LogPoisson
from countzoo.likelihoods.supports import Affine
from countzoo.models.synthesis.problem import SynthesisProblem
from countzoo.models.synthesis.settings import PROGRAM_EVOLUTION
from countzoo.models.synthesis.window import State, Window, combine, draw_factors, normals, spread


@jax.tree_util.register_static
class ProgramLayout(tuple[tuple[str, ...], int, bool]):
    """The parameters' names, the number of clusters, and whether the labels are unknown."""


def bind(window: Window, cells: tuple[np.ndarray, np.ndarray], layout: ProgramLayout) -> Partial:
    """`window` must have no padding."""
    return Partial(_program, window, cells, layout)


def _program(window: Window, cells: tuple[Array, Array], layout: ProgramLayout, observe: bool = True) -> None:
    (names, clusters, clustered), prior = layout, window.prior
    size, length = len(prior.mean), window.counts.shape[1]
    first = jnp.arange(length) == 0
    scales = jnp.where(first, prior.sd[:, None], jnp.asarray(prior.step_sd)[:, None])
    # The steps' deviations are fixed, so samplers can move in the standardised steps.
    walk = ComposeTransform([AffineTransform(first * prior.mean[:, None, None], scales[:, None]), _Summed()])
    steps = dist.Normal().expand([size, clusters, length]).to_event(3)
    weights = numpyro.sample("weights", Preconditioned(dist.TransformedDistribution(steps, walk), walk))
    noise_variance = jnp.zeros(clusters)
    if len(names) > size:
        precision = dist.Gamma(prior.noise_dof / 2, prior.noise_dof * prior.noise_sd**2 / 2)
        noise_variance = 1 / numpyro.sample("noise_precision", precision.expand([clusters]).to_event(1))

    if clustered:
        # Gamma(a) as Gamma(a + 1) times U^(1/a), on the log scale, since a sparse Dirichlet underflows.
        gammas = numpyro.sample("share_gamma", dist.Gamma(prior.concentration + 1).expand([clusters]).to_event(1))
        boosts = numpyro.sample("share_boost", dist.Exponential().expand([clusters]).to_event(1))
        log_shares = jax.nn.log_softmax(jnp.log(gammas) - boosts / prior.concentration)
        each = weights[:, None]
        variance = spread(each, window.variances[:, :, None]) + noise_variance[:, None]
        paths = dist.Normal(combine(each, window.means[:, :, None]), jnp.sqrt(variance)).to_event(1)
        mixture = dist.MixtureSameFamily(dist.CategoricalLogits(log_shares), paths)
        log_mean = numpyro.sample("log_mean", mixture.to_event(1))
        membership = jax.nn.softmax(log_shares + paths.log_prob(log_mean[:, None]))
    else:
        variance = spread(weights, window.variances) + noise_variance[:, None]
        log_mean = numpyro.sample(
            "log_mean", dist.Normal(combine(weights, window.means), jnp.sqrt(variance)).to_event(2)
        )
        membership = jnp.eye(clusters)[jnp.arange(len(log_mean)) % clusters]

    shares = jnp.mean(numpyro.deterministic("membership", membership), axis=0)
    for name, value in zip(names, [*(weights[..., -1] @ shares), jnp.sqrt(noise_variance @ shares)], strict=False):
        numpyro.deterministic(name, value)
    sample_response(LogPoisson(log_mean[cells]), jnp.asarray(window.counts)[cells] if observe else None)


class _Summed(Affine):
    """Cumulative sums along the last axis."""

    def __call__(self, x: Array) -> Array:
        return jnp.cumsum(x, axis=-1)

    def _inverse(self, y: Array) -> Array:
        return jnp.diff(y, axis=-1, prepend=0.0)


def hints(problem: SynthesisProblem) -> Hints:
    window = problem.window(pad=False)
    guess = np.where(window.observed, np.log(window.counts + 0.5), np.mean(window.means, axis=0))
    return Hints({"log_mean": guess, "noise_precision": 1 / float(window.prior.noise_sd) ** 2}, jitter=0.1)


def states(draws: Mapping[str, np.ndarray], window: Window, seed: int) -> Iterator[State]:
    """One chain of the program's draws, completed with labels and factors from their conditionals."""
    rng = np.random.default_rng(seed)
    for place, key in enumerate(keys(seed, len(draws["weights"]))):
        weights, log_mean, membership = (draws[name][place] for name in ("weights", "log_mean", "membership"))
        labels = np.sum(np.cumsum(membership, axis=1)[:, :-1] < rng.random((len(membership), 1)), axis=1)
        variance = 1 / draws["noise_precision"][place][:, None] if "noise_precision" in draws else 0.0
        variance = np.broadcast_to(variance, weights.shape[1:])
        factors = np.asarray(_factors(key, window, weights[:, labels], log_mean, variance[labels]))
        unused: Any = np.zeros(len(variance))
        yield State(labels, weights, variance, log_mean, factors, unused, unused, np.ones(3))


@compiled()
def _factors(key: Array, window: Window, weights: Array, log_mean: Array, noise_variance: Array) -> Array:
    noise = normals(splitmix_key(key), weights.shape)
    return draw_factors(noise, window.means, window.variances, weights, log_mean, noise_variance)


def build_program(problem: SynthesisProblem, priors: Mapping[str, Any]) -> Callable[..., None]:
    problem.require_generative("program")
    window, kernel = problem.window(priors, pad=False), problem.kernel()
    step_sd = np.full(len(problem.weight_names), problem.evolution or PROGRAM_EVOLUTION)
    layout = ProgramLayout((tuple(problem.parameters.names), kernel.clusters, kernel.clustered))
    return bind(window._replace(prior=window.prior._replace(step_sd=step_sd)), problem.cells(), layout)
