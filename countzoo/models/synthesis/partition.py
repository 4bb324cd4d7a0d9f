"""Moves between partitions with the weights, noise variances and mixing proportions integrated out.

Given its weights, a small cluster fits its own members too well ever to lose them, and a new cluster
drawn from the prior fits nobody. These moves are what lets the number of clusters change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from countzoo.compiling.kernels import compiled
from countzoo.inference.samplers import ffbs
from countzoo.inference.samplers.splitmix import splitmix_key
from countzoo.models.synthesis.window import Prior, WeightRegression, choose, cluster_sizes, uniforms

_SPLIT_SHARE = 0.2
_LAUNCH_STEPS = 3
_LAUNCH_POWER = 0.7
"""Each series helps to fit its own side, so the launch's odds are too sure without tempering."""
_LARGEST_ODDS = 6.0


class _Clusters(NamedTuple):
    """The labels, with each cluster's discounted sums and its term of the partition's log probability."""

    labels: Array
    totals: Array
    scores: Array


@compiled(static=["clusters"])
def regroup(
    key: Array, labels: Array, regression: WeightRegression, prior: Prior, moves: Array, *, clusters: int
) -> Array:
    """Labels after `moves` moves, each a Gibbs draw of one series' label, or a split or merge.

    The kind of each move is random, so the whole is reversible.
    """
    key, size, conjugate = splitmix_key(key), len(labels), prior.conjugate(regression.scaled)
    terms, slots = regression.terms(prior), jnp.arange(clusters)
    sums = ffbs.discounted(jnp.moveaxis(terms, 1, 0), prior.discount).reshape(size, -1)

    def unfolded(totals: Array) -> Array:
        return jnp.moveaxis(totals.reshape(len(totals), len(terms), -1), 0, 1)

    def split_or_merge(now: _Clusters, one: Array, chance: Array) -> tuple[Array, Array, Array, Array]:
        """After Jain and Neal, "A split-merge Markov chain Monte Carlo procedure for the Dirichlet
        process mixture model", with a launch by EM steps from two anchor series.
        """
        labels, other = now.labels, (one + 1 + (chance[3] * (size - 1)).astype(jnp.int32)) % size
        splitting = labels[one] == labels[other]
        anchors = (jnp.arange(size) == jnp.stack([one, other])[:, None]).astype(float)
        free = ((labels == labels[one]) | (labels == labels[other])) & (anchors[0] + anchors[1] == 0)

        def refine(step: Array, odds: Array) -> Array:
            members = anchors + (step > 0) * free * jax.nn.sigmoid(jnp.array([[-1.0], [1.0]]) * odds)
            slopes = ffbs.log_likelihood_slopes(ffbs.forward(unfolded(members @ sums), conjugate), conjugate.scaled)
            contrast = (slopes[:, 1] - slopes[:, 0]) * ffbs.fresh_share(terms, prior.discount)
            return _LAUNCH_POWER * (sums @ contrast.ravel()) + jnp.log(jnp.sum(members[1]) / jnp.sum(members[0]))

        odds = lax.fori_loop(0, _LAUNCH_STEPS, refine, jnp.zeros(size)).clip(-_LARGEST_ODDS, _LARGEST_ODDS)
        leaves = jnp.where(splitting, chance[5:] < jax.nn.sigmoid(odds), labels == labels[other])
        allocation = jnp.sum(free * jax.nn.log_sigmoid(jnp.where(leaves, odds, -odds)))
        empty = cluster_sizes(labels, clusters) == 0
        spare = jnp.argmax(jnp.cumsum(empty) > chance[4] * jnp.sum(empty)).astype(jnp.int32)
        moved, target = (free & leaves) | (anchors[1] > 0), jnp.where(splitting, spare, labels[one])
        proposed = jnp.where(moved, target, labels)
        totals = now.totals + ((slots == target) * 1.0 - (slots == labels[other]))[:, None] * (
            moved.astype(float) @ sums
        )
        log_ratio = jnp.where(splitting, 1, -1) * (jnp.log(jnp.sum(empty) + 1.0 - splitting) - allocation)
        return proposed, totals, cluster_sizes(proposed, clusters), log_ratio

    def move(number: Array, now: _Clusters) -> _Clusters:
        chance = uniforms(jax.random.fold_in(key, number), (size + 5,))
        one, begun = (chance[0] * size).astype(jnp.int32), number > 0
        joint, home = begun & (chance[1] < _SPLIT_SHARE), slots == now.labels[one]

        def toggled() -> tuple[Array, Array, Array, Array]:
            """Every other cluster with the series, and its own without. Move 0 only scores the start."""
            change = begun * jnp.where(home, -1.0, 1.0)
            sizes = cluster_sizes(now.labels, clusters) + change
            return now.labels, now.totals + change[:, None] * sums[one], sizes, jnp.zeros(())

        proposed, totals, sizes, log_ratio = lax.cond(joint, lambda: split_or_merge(now, one, chance), toggled)
        evidence = ffbs.log_evidence(unfolded(totals), prior.discount, conjugate)
        scores = jnp.where(sizes > 0, evidence, 0.0) + gammaln(sizes + prior.concentration)
        gains = scores - now.scores
        accept = joint & (jnp.log(chance[2]) < jnp.sum(gains) + log_ratio)
        target = choose(chance[2], jnp.where(home, -gains, gains))
        transfer = begun & ~joint & ~home[target] & ~jnp.isnan(jnp.sum(gains))
        changed = ~begun | accept | (transfer & (home | (slots == target)))
        return _Clusters(
            jnp.where(transfer & (jnp.arange(size) == one), target, jnp.where(accept, proposed, now.labels)),
            jnp.where(changed[:, None], totals, now.totals),
            jnp.where(changed, scores, now.scores),
        )

    start = _Clusters(labels, jax.ops.segment_sum(sums, labels, clusters), jnp.zeros(clusters))
    return lax.fori_loop(0, moves + 1, move, start).labels
