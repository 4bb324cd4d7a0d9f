"""How countzoo/data/bundled/simulated_epidemic.csv is made."""

import numpy as np
import pandas as pd


def simulated_epidemic(seed: int = 1) -> pd.DataFrame:
    """The bundled example: weekly inpatients in 10 invented regions, through three waves.

    Admissions are a share of last week's cases. Cities have steady admissions and long stays, whereas
    rural regions have erratic admissions and short stays. `log_cases` is log(1 + last week's cases).
    """
    rng, weeks = np.random.default_rng(seed), np.arange(80)
    regions = []
    for number in range(10):
        city = number < 5
        population = int(round(rng.uniform(*((1.5e6, 5e6) if city else (3e5, 9e5))), -3))
        peaks = np.array([[13], [38], [63]]) + rng.normal(0, 1.5, (3, 1))
        heights = np.array([[60], [110], [150]]) * rng.lognormal(0, 0.25, (3, 1))
        per_100k = 6 + np.sum(heights * np.exp(-(((weeks - peaks) / 4.5) ** 2) / 2), axis=0)
        cases = rng.poisson(population / 1e5 * per_100k * rng.lognormal(0, 0.08, len(weeks)))
        earlier = np.concatenate([cases[:1], cases[:-1]])
        stay, irregularity = (0.55, 0.08) if city else (0.2, 0.35)
        admissions = rng.poisson(0.2 * 0.994**weeks * earlier * rng.lognormal(0, irregularity, len(weeks)))
        inpatients = [round(admissions[0] / (1 - stay))]
        for admitted in admissions[1:]:
            inpatients.append(rng.binomial(inpatients[-1], stay) + admitted)
        columns = {
            "region": f"{'City' if city else 'Rural'} {'ABCDE'[number % 5]}",
            "week": (pd.Timestamp("2023-01-02") + pd.to_timedelta(7 * weeks, "D")).strftime("%Y-%m-%d"),
            "inpatients": inpatients,
            "log_cases": np.log1p(earlier).round(4),
            "population": population,
        }
        # The last row is next week's: its covariate is known, and its count is not.
        regions.append(pd.DataFrame(columns).astype({"inpatients": "Int64"}))
        regions[-1].loc[weeks[-1], "inpatients"] = pd.NA
    return pd.concat(regions, ignore_index=True)
