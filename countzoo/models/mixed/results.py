"""What the fits and posteriors of all latent models share."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countzoo.errors import warn
from countzoo.inference.latent.prediction import Wanted
from countzoo.inference.latent.structure import Latent
from countzoo.inference.running.runtime import float64
from countzoo.likelihoods.families.base import Observed
from countzoo.models.mixed.extension import extended_draws
from countzoo.models.mixed.grid import Grid
from countzoo.results.criteria import information_criteria, leave_one_out, sum_with_error
from countzoo.results.posterior import RowPosterior
from countzoo.results.problem import P
from countzoo.results.profile import ProfiledFit

_LOO_DRAWS = 200
_DRAWN_VALUES = 50_000_000


class LatentPosterior(RowPosterior[P]):
    def loo(self, *, pointwise: bool = False) -> Any:
        """The leave-one-out log score `elpd_loo` (higher is better), its `se`, and how many rows are `unreliable`.

        Each row is predicted from all others with every effect integrated out, so an effect for each row does no harm.
        `pointwise` gives each row's score instead, with the Pareto k of its weights over the parameters.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).loo().index)
        ['elpd_loo', 'se', 'unreliable']
        """
        problem, rows = self.problem, self._left_out
        if unreliable := int(np.sum(~rows["reliable"])):
            mask = np.isin(np.arange(len(problem.table)), np.flatnonzero(problem.observed)[~rows["reliable"]])
            warn(
                f"The leave-one-out score of {problem.table.rows(mask)} is unreliable, since the parameters hinge on "
                "it. Refit with it blank."
            )
        if pointwise:
            return problem.table.key_frame()[problem.observed].assign(**{name: rows[name].to_numpy() for name in rows})
        elpd, error = sum_with_error(rows["elpd_loo"].to_numpy())
        return pd.Series({"elpd_loo": elpd, "se": error, "unreliable": unreliable}, name="loo")

    @float64
    def criteria(self) -> pd.Series:
        """`waic` and `dic` (lower is better) with `p_waic` and `p_dic`, all given the effects.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.sample(200, sampler="laplace", seed=1).criteria().index)
        ['waic', 'p_waic', 'dic', 'p_dic']
        """
        return information_criteria((densities[:-1], densities[-1]) for densities in self._densities())

    @abstractmethod
    def _densities(self) -> Iterator[np.ndarray]:
        """By block of observed rows, their log densities[draw, row], followed by those at the posterior mean."""

    @abstractmethod
    def _left_out_densities(self, thetas: np.ndarray) -> np.ndarray:
        """log p(row | other rows, θ)[draw, observed row]."""

    @cached_property
    @float64
    def _left_out(self) -> pd.DataFrame:
        parameters, draws = self.problem.parameters, self._inner_draws()
        chosen = np.unique(np.linspace(0, len(draws) - 1, _LOO_DRAWS).round().astype(int))
        return leave_one_out(self._left_out_densities(draws[chosen].clip(parameters.lower, parameters.upper)))

    def _integrated(self, latent: Latent, data: Observed, thetas: np.ndarray) -> np.ndarray:
        """`_left_out_densities` of one latent model, for all its flat rows."""
        from countzoo.inference.nested.leave_one_out import integrated_log_densities

        effect = latent.total([self._draws(term.effect.name).mean(axis=0).T for term in latent.terms])
        return integrated_log_densities(latent, data, thetas, effect).reshape(len(thetas), -1)

    def _effects(self, latent: Latent, rows: Wanted, grid: Grid) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each effect's draws[draw, flat level], and each row's level."""
        generator = np.random.default_rng([self.seed, 2, len(grid.kinds.prefix)])
        drawn = ((extended_draws(term, grid, self._draws, generator), term) for term in latent.terms)
        return [(draws.reshape(len(draws), -1), rows.levels(latent, term)) for draws, term in drawn]


class LatentFit(ProfiledFit[P]):
    def loo(self, *, pointwise: bool = False) -> Any:
        """The leave-one-out log score, with the effects integrated out.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().loo().index)
        ['elpd_loo', 'se', 'unreliable']
        """
        return self.posterior.loo(pointwise=pointwise)

    def criteria(self) -> pd.Series:
        """WAIC and DIC.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().criteria().index)
        ['waic', 'p_waic', 'dic', 'p_dic']
        """
        return self.posterior.criteria()

    @cached_property
    def posterior(self) -> Any:
        """The nested Laplace posterior behind the fit's intervals: up to 4,000 draws, with a fixed seed.

        Each effect's deviation has a Gamma prior of shape 1.5, and the rate of its default. That vanishes at 0, where
        the defaults put enough weight to make intervals too short for any fixed positive deviation.
        """
        from numpyro.distributions import Gamma

        self.require_finite()
        effects = [term.effect for latent in self._latents() for term in latent.terms]
        levels, deviations = sum(effect.size for effect in effects), [effect.scalars[0] for effect in effects]
        rates = {own.name: own.prior[1] if own.prior[0] == "Exponential" else 1 / own.prior[1] for own in deviations}
        priors = {name: Gamma(1.5, rate) for name, rate in rates.items()}
        model: Any = self.model
        draws = int(np.clip(_DRAWN_VALUES // (levels + 1), 500, 4000))
        return model.sample(draws, chains=1, seed=0, sampler="laplace", priors=priors, log_likelihood=False)

    @abstractmethod
    def _latents(self) -> list[Latent]: ...


def posterior_kind(kind: str | None) -> str | None:
    """All predictors but the synthetic one aim at the same value."""
    return kind if kind == "synthetic" else None


def with_mean(draws: np.ndarray) -> np.ndarray:
    return np.vstack([draws, draws.mean(axis=0)])
