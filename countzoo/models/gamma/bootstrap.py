"""The bootstrap of the zero-inflated Gamma model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from countzoo.errors import check_share
from countzoo.inference.resampling.bootstrap import Tally
from countzoo.models.gamma.problem import GammaProblem
from countzoo.results.bootstrap import Bootstrap


class GammaBootstrap(Bootstrap[GammaProblem], tag="gamma.bootstrap"):
    """`predict` also gives the MSE of each component."""

    def quantiles(self, shares: Sequence[float] = (0.025, 0.5, 0.975)) -> pd.DataFrame:
        """Quantiles of each row's prediction over the replicates (Algorithm B, step 4), a column per share.

        Every replicate draws new group effects, so these show how the prediction could have come out; `predict`
        gives the interval around the actual one.
        """
        keys = self._predictions.loc[:, :"mean"].iloc[:, :-1]
        return keys.assign(
            **{
                f"q{share:g}": np.exp(self._tally.quantile("log_prediction", check_share("share", share)))
                for share in shares
            }
        )

    def _with_errors(self, predictions: pd.DataFrame, tally: Tally, level: float) -> pd.DataFrame:
        parts = {f"{name}_mse": tally.mean(name) for name in ("p_zero", "positive_mean") if name in predictions}
        return super()._with_errors(predictions, tally, level).assign(**parts)
