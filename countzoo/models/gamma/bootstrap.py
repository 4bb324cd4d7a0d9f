"""The bootstrap of a hurdle model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import check_share
from countzoo.inference.resampling.bootstrap import Tally
from countzoo.models.gamma.problem import GammaProblem
from countzoo.results.bootstrap import Bootstrap
from countzoo.results.groups import By


class GammaBootstrap(Bootstrap[GammaProblem], tag="gamma.bootstrap"):
    """`predict` also gives the MSE of each component."""

    def quantiles(self, shares: Sequence[float] = (0.025, 0.5, 0.975)) -> pd.DataFrame:
        """Quantiles of each row's prediction over the replicates, a column per share.

        Every replicate draws new group effects, so these show how the prediction could have come out; `predict`
        gives the interval around the actual one.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.fit().bootstrap(100, seed=1).quantiles())
        ['area', 'year', 'q0.025', 'q0.5', 'q0.975']
        """
        keys = self._predictions.loc[:, :"mean"].iloc[:, :-1]
        exposure = self._predictions["mean"] / self._predictions.get("rate", self._predictions["mean"])
        return keys.assign(
            **{
                f"q{share:g}": exposure.fillna(1.0)
                * np.exp(self._tally.quantile("log_prediction", check_share("share", share)))
                for share in shares
            }
        )

    def totals(
        self, by: By = None, data: TableLike = None, *, level: float = 0.95, threshold: float | None = None
    ) -> pd.DataFrame:
        """Expected sums with their bootstrap errors, and the fit's columns for the sums that will occur.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.fit().bootstrap(100, seed=1).totals("year"))
        ['year', 'mean', 'mse', 'rrmse', 'lower', 'upper', 'amount_lower', 'amount_median', 'amount_upper']
        """
        return super().totals(by, data, level=level).assign(**self.fit.posterior.occurring(by, data, level, threshold))

    def _with_errors(self, predictions: pd.DataFrame, tally: Tally, level: float) -> pd.DataFrame:
        parts = {f"{name}_mse": tally.mean(name) for name in ("p_zero", "positive_mean") if name in predictions}
        if parts and "rate" in predictions:
            parts["positive_mean_mse"] *= (predictions["mean"] / predictions["rate"]).to_numpy() ** 2
        frame = super()._with_errors(predictions, tally, level).assign(**parts)
        # A mean that does not exist has no error either.
        frame.loc[np.isinf(frame["mean"]), frame.columns.difference([*predictions, "p_zero_mse"])] = np.nan
        return frame
