"""Starting values for both parts."""

import numpy as np

from countzoo.models.gamma.parts import Pair, Part


def starting_values(parts: Pair, data: Pair) -> Pair:
    """Least squares on the pooled rows' log means and empirical logits."""

    def regression(part: Part, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        weighted = part.covariates.T * weights
        return np.linalg.solve(weighted @ part.covariates, weighted @ values)

    part, count = parts.positive, np.maximum(data.positive.size, 1)
    beta = regression(
        part, np.log(np.where(data.positive.size > 0, data.positive.value / count, 1.0)), data.positive.size
    )
    log_mean = part.covariates @ beta
    scaled, logs = data.positive.value * np.exp(-log_mean), data.positive.log_value - data.positive.size * log_mean
    sizes, sums, log_sums = (np.bincount(part.group, values) for values in (data.positive.size, scaled, logs))
    seen = sizes > 0
    levels = np.log(sums[seen] / sizes[seen])
    # Minka's approximation, from the gap between log mean and mean log within groups.
    gap = (
        max((sizes[seen] @ levels - log_sums.sum()) / max(sizes.sum() - seen.sum(), 1), 1e-6)
        if sizes.max() > 1
        else 0.3
    )
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    beta = beta + regression(part, np.full(len(count), levels.mean()), data.positive.size)
    variance = [] if not part.columns else [max(levels.var() / 2, 0.05)]

    share = data.zero.value.sum() / data.zero.size.sum()
    odds = (data.zero.value + share) / (data.zero.size - data.zero.value + 1 - share)
    zero = regression(parts.zero, np.log(odds), data.zero.size)
    return Pair(np.r_[beta, variance, np.log(shape)], np.r_[zero, [] if not parts.zero.columns else [0.3]])
