"""The thesis's design-based study, on a simulated population."""

import numpy as np
import pandas as pd
from scipy import special

import countzoo as cz
from benchmarks.pages import markdown_table
from validation.area.thesis import stand_in_provinces

_RUNS = 300
# Table 2.8.6: B and RE, × 100.
_PUBLISHED = {
    "Direct": (0.19, 6.99),
    "Fay-Herriot": (2.64, 5.40),
    "EBP after moments": (5.00, 5.29),
    "EBP after Laplace": ("", ""),
}


def design_based() -> str:
    generator, areas = np.random.default_rng(0), stand_in_provinces(104)
    logit = 2.7 + areas[["lab2", "cit1", "age3", "edu23"]] @ [8.5, -3.7, -9.3, -4.5] + generator.normal(0, 0.25, 104)
    people = pd.DataFrame({"area": np.repeat(areas["area"], (areas["size"] * 1.3).astype(int) + 100)}).reset_index(
        drop=True
    )
    people["poor"] = 1.0 * (generator.random(len(people)) < special.expit(logit).to_numpy()[people["area"]])
    truth, regions = people.groupby("area")["poor"].mean().to_numpy(), people.groupby(people["area"] % 17)
    errors = []
    for _ in range(_RUNS):
        parts = [(part, len(part) // 10 + 1) for _, part in regions]
        sample = pd.concat(
            part.sample(size, random_state=generator).assign(weight=len(part) / size) for part, size in parts
        )
        direct = cz.direct_estimates(sample, value="poor", area="area", weight="weight")
        data = areas.drop(columns=["size", "count"]).merge(direct)
        model = cz.AreaPoisson("count ~ lab2 + cit1 + age3 + edu23", data, area="area", exposure="size")
        table = model.fit().compare_direct(direct)
        errors.append(
            np.array([table["direct"], table["fay_herriot"], model.fit("moments").predict()["rate"], table["rate"]])
            - truth
        )
    squares = np.square(errors)
    roots = np.sqrt(squares.mean(axis=0))
    noise = (squares / roots / 2).mean(axis=2).std(axis=0) / np.sqrt(_RUNS)
    rows = [
        [name, theirs[0], f"{100 * bias:.2f}", theirs[1], f"{100 * root:.2f} ± {100 * error:.2f}"]
        for (name, theirs), bias, root, error in zip(
            _PUBLISHED.items(), np.abs(np.mean(errors, axis=0)).mean(axis=1), roots.mean(axis=1), noise, strict=True
        )
    ]
    return f"""### Chapter 2: repeated samples from one population (Table 2.8.6)

A simulated stand-in population of {len(people):,} people in 104 areas, whose poverty follows a logistic model, not the
Poisson one. Each of {_RUNS} runs samples a tenth of each of 17 regions. B is the mean absolute bias and RE the mean
RMSE, × 100.

{markdown_table(["Estimator", "B, thesis", "B", "RE, thesis", "RE"], rows)}"""
