"""The NumPyro program."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.tree_util import Partial
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform

from countzoo.inference.samplers.priors import Coefficients, Priors, check_support, scalar
from countzoo.inference.samplers.sampling import Hints
from countzoo.inference.samplers.target import INNER, OBSERVED
from countzoo.likelihoods.pure.composite import range_log_density
from countzoo.likelihoods.pure.poisson import poisson_draw
from countzoo.models.composite.kernels import Arrays, Counts
from countzoo.models.composite.problem import CompositeProblem
from countzoo.models.composite.solve import starting_plan
from countzoo.models.composite.whitening import PRIOR_SPREAD, Whitening, prior_scales, whiten

# Each takes a fit, and both the program and its hints need it.
_WHITENINGS: WeakKeyDictionary[CompositeProblem, Whitening] = WeakKeyDictionary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Terms:
    design: Coefficients
    scales: np.ndarray
    trends: tuple[str, ...] = field(metadata={"static": True})
    sds: tuple[str, ...] = field(metadata={"static": True})
    first_unit: int | None = field(metadata={"static": True})


def _whitening(problem: CompositeProblem) -> Whitening:
    if problem not in _WHITENINGS:
        _WHITENINGS[problem] = whiten(problem)
    return _WHITENINGS[problem]


def build_program(problem: CompositeProblem, priors: Priors) -> Callable[..., None]:
    terms = _terms(problem)
    for name in terms.sds:
        check_support(priors, name, 0.0)
    return Partial(_program, problem.arrays, _whitening(problem), terms, dict(priors))


def hints(problem: CompositeProblem) -> Hints:
    return Hints(
        dict(zip(_terms(problem).sds, _whitening(problem).sds, strict=True)), target_accept=0.95, variational_steps=600
    )


def _terms(problem: CompositeProblem) -> _Terms:
    basis, names = problem.basis, tuple(problem.parameters.names)
    design = Coefficients.of(basis.design, float(starting_plan(problem, 1).coefficients[0]), PRIOR_SPREAD)
    trends, sds = names[len(design.names) : -len(basis.axes)], names[-len(basis.axes) :]
    return _Terms(design, prior_scales(problem), trends, sds, basis.unit_effects.start if basis.unit_effect else None)


def _program(arrays: Arrays, whitening: Whitening, terms: _Terms, priors: Priors, observe: bool = True) -> None:
    half_t = [dist.FoldedDistribution(dist.StudentT(3.0, 0.0, scale)) for scale in terms.scales]
    sds = jnp.stack([scalar(name, default, priors) for name, default in zip(terms.sds, half_t, strict=True)])
    diagonals, mode = arrays.penalty.diagonals[:, whitening.penalised], whitening.mode[whitening.penalised]
    deviation, reference = (lax.rsqrt(values**-2 @ diagonals) for values in (sds, whitening.sds))
    prior = _Standardised(whitening.root * deviation, mode * deviation / reference**2, whitening.root @ mode)
    penalised = deviation * prior.normal(numpyro.sample("coefficients" + INNER, prior))

    in_turn = _InTurn(whitening.mode[whitening.unpenalised] + whitening.slopes @ (penalised - mode), whitening.spread)
    names = [name + INNER for name in terms.design.names] + list(terms.trends)
    with numpyro.handlers.reparam(config=dict.fromkeys(names, in_turn)):
        design = terms.design.sample(priors)
        trends = [scalar(name, dist.Normal(0.0, PRIOR_SPREAD), priors) for name in terms.trends]
    coefficients = jnp.zeros(len(whitening.mode)).at[whitening.penalised].set(penalised)
    coefficients = coefficients.at[arrays.penalty.fixed].set(jnp.concatenate([design, jnp.array(trends)]))
    numpyro.deterministic("coefficients", coefficients)
    if terms.first_unit is not None:
        numpyro.deterministic("unit_effect", coefficients[terms.first_unit :])
    if len(arrays.taper.counts):
        numpyro.factor("taper", arrays.taper.log_density(coefficients))
    counts = arrays.counts
    numpyro.sample(OBSERVED, _Reported(arrays.means(coefficients), counts), obs=counts.least if observe else None)


class _Standardised(dist.Distribution):
    """The law of z for which `normal(z)` is standard normal.

    `normal` maps a standard normal z to the posterior of w ~ Normal(`centre`, I) given
    `response` ~ Normal(B w, I), with B the `root`. With L L' = I + B B', the square root of that covariance is
    I - B' L⁻ᵀ (L + I)⁻¹ B, of determinant 1 / |L|, so only a matrix with as many rows as B is factored.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    pytree_data_fields = ("root", "lower", "location")

    def __init__(self, root: Array, centre: Array, response: Array) -> None:
        self.root, self.lower = root, jnp.linalg.cholesky(jnp.eye(len(root)) + root @ root.T)
        self.location = centre + cho_solve((self.lower, True), response - root @ centre) @ root
        super().__init__(event_shape=jnp.shape(centre), validate_args=False)

    def normal(self, value: Array) -> Array:
        inner = solve_triangular(self.lower + jnp.eye(len(self.lower)), self.root @ value, lower=True)
        return self.location + value - solve_triangular(self.lower, inner, lower=True, trans="T") @ self.root

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def inverse(normal: Array) -> Array:
            raised, gap = self.lower + jnp.eye(len(self.lower)), normal - self.location
            return gap + solve_triangular(raised, self.root @ gap, lower=True, trans="T") @ self.root

        return jnp.vectorize(inverse, signature="(k)->(k)")(jax.random.normal(key, sample_shape + self.event_shape))

    def log_prob(self, value: Array) -> Array:
        normal = jnp.vectorize(self.normal, signature="(k)->(k)")(value)
        return -jnp.sum(normal**2 + np.log(2 * np.pi), axis=-1) / 2 - jnp.sum(jnp.log(jnp.diag(self.lower)))


class _InTurn:
    """A reparametrisation of successive sites as `location` + `spread` · z, each under its own prior."""

    def __init__(self, location: Array, spread: Array) -> None:
        self.location, self.spread, self.place = location, spread, 0

    def __call__(self, name: str, prior: Any, observed: Any) -> tuple[None, Array]:
        location, scale = self.location[self.place], self.spread[self.place, self.place]
        law = dist.TransformedDistribution(prior, AffineTransform(-location / scale, 1 / scale, prior.support))
        value = numpyro.sample(name + INNER, law)
        self.location, self.place = self.location + self.spread[:, self.place] * value, self.place + 1
        return None, location + scale * value


class _Reported(dist.Distribution):
    """Poisson counts as published: a suppressed one stands for its whole range. Draws are unsuppressed."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.nonnegative_integer
    pytree_data_fields = ("rate", "counts")

    def __init__(self, rate: Array, counts: Counts) -> None:
        self.rate, self.counts = rate, counts
        super().__init__(jnp.shape(rate), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return poisson_draw(key, jnp.broadcast_to(self.rate, sample_shape + self.batch_shape))

    def log_prob(self, value: Array) -> Array:
        return range_log_density(value, self.counts.hidden, self.rate, self.counts.offsets)
