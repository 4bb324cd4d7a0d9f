"""Summaries of draws of the partition and of the latent factors."""

from itertools import combinations

import numpy as np
import pandas as pd


def co_clustering(labels: np.ndarray) -> np.ndarray:
    """The share of draws[draw, series] in which each pair of series is together."""
    together = np.zeros((labels.shape[1],) * 2)
    for label in np.unique(labels):
        members = (labels == label) * 1.0
        together += members.T @ members
    return together / len(labels)


def representative(labels: np.ndarray) -> np.ndarray:
    """The draw whose co-clustering matrix is nearest to the mean one, in the Frobenius norm."""
    cost, distance = 1 - 2 * co_clustering(labels), np.zeros(len(labels))
    for label in np.unique(labels):
        members = (labels == label) * 1.0
        distance += np.sum((members @ cost) * members, axis=1)
    return labels[np.argmin(distance)]


def count_clusters(labels: np.ndarray) -> np.ndarray:
    return 1 + np.count_nonzero(np.diff(np.sort(labels, axis=-1), axis=-1), axis=-1)


def numbered(labels: np.ndarray, names: pd.Index) -> pd.Series:
    """Clusters numbered from 1 by falling size, and then by their first member."""
    codes = pd.factorize(labels)[0]
    return pd.Series(np.argsort(np.argsort(-np.bincount(codes), kind="stable"))[codes] + 1, names, name="cluster")


def r_squared(covariance: np.ndarray, names: list[str], paired: bool) -> dict[str, np.ndarray]:
    """From the factors' covariance[..., agent, agent]: each agent's R² on all the others, or each pair's."""
    sd = np.sqrt(np.einsum("...aa->...a", covariance))
    correlation = covariance / sd[..., None] / sd[..., None, :]
    if paired:
        pairs = combinations(range(len(names)), 2)
        return {f"{names[one]}:{names[other]}": correlation[..., one, other] ** 2 for one, other in pairs}
    inverse = np.linalg.inv(correlation + 1e-12 * np.eye(len(names)))
    return {name: np.maximum(1 - 1 / inverse[..., place, place], 0.0) for place, name in enumerate(names)}
