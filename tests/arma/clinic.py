"""Writes the bundled simulated_clinic.csv: five years of weekly visits to a clinic that some weeks fails to report."""

import numpy as np
import pandas as pd

from countzoo.data.examples import example_path


def clinic():
    """The zero-inflated NB model with ar1 = 0.3, dispersion = 8, and an extra zero in 15% of the weeks."""
    generator, weeks, dynamic, counts = np.random.default_rng(0), np.arange(1, 261), 0.0, []
    for week in weeks:
        mean = np.exp(2.3 + 0.7 * np.cos(2 * np.pi * week / 52) + dynamic)
        counts.append(generator.poisson(mean * generator.gamma(8, 1 / 8)) * (generator.random() > 0.15))
        dynamic = 0.3 * (dynamic + (counts[-1] - 0.85 * mean) / np.sqrt(0.85 * mean * (1 + mean * (0.15 + 1 / 8))))
    return pd.DataFrame({"week": weeks, "visits": counts})


if __name__ == "__main__":
    clinic().to_csv(example_path("nc_sids").with_name("simulated_clinic.csv"), index=False)
