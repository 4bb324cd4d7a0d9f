"""The integral over the hyperparameters: adaptive importance sampling on quasi-random points, from Laplace's mode."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from countzoo.errors import InputError
from countzoo.inference.latent.estimation import Estimator, Start, searcher
from countzoo.inference.latent.field import Sites
from countzoo.inference.nested.conditional import Conditional, Point, sites_near
from countzoo.inference.nested.coordinates import Coordinates

_DEGREES = 10
_MOST_ROUNDS = 8
_BANDWIDTH = 0.25


class Proposal(NamedTuple):
    """Independent t variables, times `root`, plus `centre`."""

    centre: np.ndarray
    root: np.ndarray

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        units = np.linalg.solve(self.root, (scores - self.centre).T)
        return -(_DEGREES + 1) / 2 * np.log1p(units**2 / _DEGREES).sum(axis=0) - np.linalg.slogdet(self.root)[1]


class Weighted(NamedTuple):
    """Hyperparameters as scores[point, coordinate], the result at each, and their posterior `weights`."""

    scores: np.ndarray
    points: list[Point]
    weights: np.ndarray

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        centre = self.weights @ self.scores
        return centre, (self.scores - centre).T * self.weights @ (self.scores - centre)

    def resampled(self, total: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """How often each point is drawn, and the draws' scores, smoothed so as to keep their mean and covariance."""
        marks = np.floor(np.r_[0, np.cumsum(self.weights)[:-1], 1] * total + generator.random()).clip(max=total)
        counts, (centre, covariance) = np.diff(marks).astype(int), self.moments()
        values, vectors = np.linalg.eigh(covariance)
        noise = generator.standard_normal((total, len(centre))) @ (vectors * np.sqrt(values.clip(0))).T
        shrunk = np.sqrt(1 - _BANDWIDTH**2) * (np.repeat(self.scores, counts, axis=0) - centre)
        return counts, centre + shrunk + _BANDWIDTH * noise


def points_per_round(size: int) -> int:
    return (1, 32, 64, 128, 128)[size] if size < 5 else 256


def laplace_mode(model: Conditional, start: Start, coordinates: Coordinates) -> tuple[np.ndarray, Sites, Proposal]:
    """The inner parameters at the posterior's mode under Laplace's likelihood, and the sites and proposal there."""
    size, warm = len(model.prior.mean), list[Any]([None])
    search = searcher(model.latent, model.data, Estimator())

    def inner(x: np.ndarray) -> np.ndarray:
        return np.r_[x[:size], coordinates.inner(x[size:])]

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        found = search(start._replace(theta=inner(x), guess=start.guess if warm[0] is None else warm[0], max_steps=1))
        if not np.isfinite(found.value):
            return np.inf, np.zeros(len(x))
        warm[0] = found.carry
        gap, scores = x[:size] - model.prior.mean, x[size:]
        pull = model.prior.precision @ gap
        slope = np.r_[found.gradient[:size] + pull, found.gradient[size:] @ coordinates.jacobian(scores) + scores]
        return float(found.value + (gap @ pull + scores @ scores) / 2), slope

    x = np.r_[start.theta[:size], coordinates.near(start.theta[size:])]
    rough = np.eye(len(x))
    rough[:size, :size] = start.curvature[:size, :size] + model.prior.precision
    rough[size:, size:] += np.diag(np.diag(start.curvature)[size:] @ coordinates.jacobian(x[size:]) ** 2)
    root = _inverse_root(rough, 1e-12)

    def whitened(units: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(x + root @ units)
        return value, slope @ root

    found = optimize.minimize(whitened, 0 * x, jac=True, method="BFGS", options={"gtol": 1e-2, "maxiter": 300})
    if not np.isfinite(found.fun):
        raise InputError("The posterior density is 0 wherever the sampler starts. Check that the priors suit the data.")
    hessian = np.array([whitened(found.x + step)[1] - found.jac for step in 0.01 * np.eye(len(x))]) / 0.01
    spread, x = (root @ _inverse_root((hessian + hessian.T) / 2, 1e-6))[size:], x + root @ found.x
    # The prior alone has variance 1, and a flat mode must not make the proposal much wider than that.
    values, vectors = np.linalg.eigh(spread @ spread.T)
    return (
        inner(x),
        sites_near(inner(x), model, warm[0]),
        Proposal(x[size:], vectors * np.sqrt(values.clip(1e-14, 1.5))),
    )


def integrate(proposal: Proposal, evaluate: Callable[[np.ndarray], list[Point]], generator: Any) -> Weighted:
    """Rounds of points, each from a proposal fitted to those before, until they are worth 3/4 of a round.

    All points are weighted against the mixture of the proposals, as in Cornuet, Marin, Mira and Robert, "Adaptive
    multiple importance sampling".
    """
    size = len(proposal.centre)
    if not size:
        return Weighted(np.zeros((1, 0)), evaluate(np.zeros((1, 0))), np.ones(1))
    count, proposals, found = points_per_round(size), [], Weighted(np.zeros((0, size)), [], np.zeros(0))
    for _ in range(_MOST_ROUNDS):
        units = special.stdtrit(_DEGREES, (_strata(size, count, generator) + 0.5) / count)
        proposals.append(proposal)
        fresh = proposal.centre + units @ proposal.root.T
        scores, points = np.r_[found.scores, fresh], found.points + evaluate(fresh)
        heights = np.array([point.log_evidence for point in points]) - np.sum(scores**2, axis=1) / 2
        heights = np.where(np.isfinite(heights), heights, -np.inf)
        if np.isinf(heights).all():
            raise InputError("The likelihood is not finite at any value tried. Use NUTS, or a simpler model.")
        mixture = special.logsumexp([one.log_density(scores) for one in proposals], axis=0)
        found = Weighted(scores, points, special.softmax(heights - mixture))
        if found.effective >= 0.75 * count:
            break
        if found.effective > 2 + 2 * size:
            centre, covariance = found.moments()
            proposal = Proposal(centre, np.linalg.cholesky(covariance + 0.05 * proposal.root @ proposal.root.T))
        else:
            proposal = _moved_uphill(proposal, units, heights[-count:])
    return found


def _strata(size: int, count: int, generator: Any) -> np.ndarray:
    """[point, coordinate]: a random net in which each coordinate takes each of `count` strata once."""
    if size > 2:
        from scipy.stats import qmc

        return np.floor(qmc.Sobol(size, rng=generator).random(count) * count)
    # Hammersley's net is as even as Sobol's in two dimensions, and importing scipy.stats takes longer than the sampler.
    mirrored = [int(f"{point:0{count.bit_length() - 1}b}"[::-1], 2) for point in range(count)]
    return np.c_[np.arange(count), mirrored][:, :size] ^ generator.integers(count, size=size)


def _moved_uphill(proposal: Proposal, units: np.ndarray, heights: np.ndarray) -> Proposal:
    """Where a few points hold all weight their moments say little, but a parabola through all gives a step."""
    known = np.isfinite(heights)
    design = np.c_[units, units**2 / 2, np.ones(len(units))][known]
    slopes, bends = np.linalg.lstsq(design, heights[known])[0][:-1].reshape(2, -1)
    bends = np.clip(-bends, 0.25, 25.0)
    return Proposal(proposal.centre + proposal.root @ (slopes / bends), proposal.root / np.sqrt(bends))


def _inverse_root(matrix: np.ndarray, least: float) -> np.ndarray:
    """R with R·R' the inverse, once the matrix is scaled to a unit diagonal and its eigenvalues made positive."""
    scale = (np.abs(np.diag(matrix)) + least) ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return scale[:, None] * vectors / np.sqrt(np.abs(values).clip(least))
