"""Posteriors as whole processes, beside PyMC with nutpie and plainly written NumPyro models."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.interpolate import BSpline

import countzoo as cz
from benchmarks.cases import AGE_EDGES, deaths_by_age, small_model
from benchmarks.external import external_path
from benchmarks.harness import PEERS, Row, Timing, in_fresh_process, run_peer, whole_process
from benchmarks.pages import FAMILIES
from countzoo.effects.laplacian import laplacian

METHOD = """
Whole processes with each side's defaults, 4 chains of 1,000 draws (500 by our Gibbs sampler), on all cores. The NumPyro
peers keep no cache, so they run once. Effective draws are the least over the scalar parameters, per
second of the warm run, from one seed. New York has the same priors of its deviation and share on both sides. The plain
NumPyro models are in `benchmarks/peers/plain_numpyro.py`: they have our likelihoods, and similar priors.
Our warm-up was designed with New York in view.
"""


def _arrays(family: str) -> dict[str, Any]:
    """What the plain NumPyro model takes. Its covariates are standardised, as ours are."""
    problem = small_model(family).problem
    if family == "composite":
        splines = BSpline.design_matrix(np.arange(111) + 0.5, np.arange(-3, 24) * 111 / 20, 3).toarray()
        sizes, directions = np.linalg.eigh((steps := np.diff(np.eye(23), 2, axis=0)).T @ steps)
        return {
            "fixed": np.c_[np.ones(111), np.linspace(-1.7, 1.7, 111)],
            "penalised": splines @ directions[:, 2:] / np.sqrt(sizes[2:]),
            "sums": np.add.reduceat(np.eye(111), AGE_EDGES[:-1]),
            "counts": deaths_by_age(),
        }
    if family == "synthesis":
        window = problem.window(pad=False)
        priors = {"prior_mean": window.prior.mean, "prior_sd": window.prior.sd, "step_sd": window.prior.step_sd}
        return {"means": window.means, "variances": window.variances, "counts": window.counts, **priors}
    if family == "gamma":
        group = pd.factorize(problem.table.column("area"))[0]
        return {"design": problem.parts[0].design.matrix, "amounts": problem.values, "group": group}
    if family == "arma":
        return {"design": problem.designs[0].matrix, "counts": problem.values}
    return {"design": problem.design.matrix, "counts": problem.values, "exposure": problem.own.exposure}


def _beside(work: str, ours: tuple[Timing, Any], name: str, peer: tuple[Timing, Any] | None) -> Row:
    if peer is None:
        return Row(work, ours[0], f"{name}: not installed")
    if "ess" in ours[1]:
        own, other = (found["ess"] / timing.warm for timing, found in (ours, peer))
        remark = f"{own:.3g} effective draws a second against {other:.3g}: {own / other:.2g}×"
        remark += "".join(
            f"; {whose} R-hat is {found['r_hat']:.2f}"
            for whose, (_, found) in (("our", ours), ("the peer's", peer))
            if not found.get("r_hat", 1) < 1.015
        )
    else:
        own_means, means = (", ".join(f"{mean:.3f}" for mean in found["means"]) for _, found in (ours, peer))
        remark = f"means {own_means} against {means}"
    return Row(work, ours[0], name, peer[0].warm, remark, peer_cold=peer[0].cold)


def _new_york(folder: Path) -> list[Row]:
    graph, data = cz.read_graph(external_path("nyc.gal")), pd.read_csv(external_path("nyc.csv"), dtype={"tract": str})
    data.set_index("tract").loc[list(graph.ids)].to_csv(folder / "counts.csv")
    np.save(folder / "edges.npy", sparse.tril(graph.weights, -1).nonzero())
    size = len(data)
    scale = np.exp(np.mean(np.log(np.diag(np.linalg.inv(laplacian(graph.weights).toarray() + 1 / size)) - 1 / size)))
    peer = run_peer("nutpie", "pymc_bym2.py", folder / "counts.csv", folder / "edges.npy", scale, repeats=1)
    return [
        _beside(
            f"New York, BYM2, {name}",
            whole_process("-m", "benchmarks.cases", "new_york", sampler),
            "PyMC with nutpie",
            peer,
        )
        for name, sampler in (("nested Laplace", "laplace"), ("NUTS", "numpyro"))
    ]


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        rows = _new_york(Path(name)) if external_path("nyc.csv") else []
        for family in FAMILIES:
            np.savez(path := Path(name) / f"{family}.npz", **in_fresh_process(_arrays, family))
            peer = whole_process(PEERS / "plain_numpyro.py", family, path, repeats=0)
            ours = whole_process("-m", "benchmarks.cases", "sample", family)
            rows.append(_beside(f"Small {family} model", ours, "plain NumPyro", peer))
    return rows
