"""The backtest, with its scores and baselines, for every family that forecasts."""
