"""A prior for effects of middle size with an edge, such as a lobe or a network.

A smooth or a thresholded field rises from zero, so it expects small values most. Here each location
is in one of three states, and neighbours tend to share theirs (Potts; Woolrich et al. 2005):

    β_j = h_j (a x_j + |x_j| δ_j) + (Vᵀc)_j,   x_j ∈ {−1, 0, 1},   δ_j ~ N(0, s²)
    P(x_j = k | the rest) ∝ exp(α |k| + J · the share of its neighbours in state k)

h_j is the whole noise's sd, so the level a is in standard errors. Vᵀc is the dense part of
`dense_prior`. a, s, α and J are learnt by mean-field EM (Celeux, Forbes and Peyrard 2003).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from imagereg.runtime.arrays import namespace, repeat
from imagereg.runtime.compiling import jit
from imagereg.spatial.neighbours import Graph, neighbour_mean

# a ~ N(3, 1): about the least effect that stands out at one location. docs/benchmarks.md has the
# gain at other sizes.
_LEVEL = 3.0
# Where s² starts. From 0.1 or 1, the error of planted effects is within 0.005 of the same.
_FIRST_SPREAD = 0.3
# α, J ~ N(0, this).
_POTTS_VARIANCE = 4.0
# In the first steps a is held and there is no dense part, which would otherwise take the effect.
_STEPS, _FIRST_STEPS = 24, 8
_SIGNS = np.array([[-1], [1]], np.float32)


class Evidence(NamedTuple):
    """One term's estimate is β + Vᵀu + white noise of variance 1, where u ~ N(0, Λ)."""

    estimate: Float[Array, " location"]
    components: Float[Array, "rank location"]  # V
    variances: Float[Array, " rank"]  # Λ
    dense: Float[Array, "rank rank"]  # Γ, the covariance of c


class State(NamedTuple):
    chances: Float[Array, "2 location"]  # that x_j is −1, and 1
    left: Float[Array, " location"]  # the estimate, less Vᵀ times the scores
    scores: Float[Array, " rank"]  # u + c
    level: Any  # a
    spread: Any  # s²
    potts: Float[Array, " 2"]  # α and J


class Plateaus(NamedTuple):
    """An optimum of EM."""

    mean: Float[Array, " location"]  # of β
    sparse: Float[Array, " location"]  # the mean of β less its dense part
    square: Float[Array, " location"]  # and the mean square
    log_evidence: Any  # by mean field, less a constant. Until EM ends, it is by location


@jit(numpy=True)
def fit_plateaus(evidence: Evidence, graph: Graph, start: Float[Array, " location"]) -> Plateaus:
    """Run EM from the states that are nearest to the map `start`."""
    xp, (estimate, components, variances, dense) = namespace(evidence), evidence
    error, noise = xp.sqrt(1 + variances @ components**2), xp.diag(variances)

    def update(step: Any, carried: tuple[State, Plateaus]) -> tuple[State, Plateaus]:
        state, is_late = carried[0], step >= _FIRST_STEPS
        covariance = noise + is_late * dense
        scores, level = _linear_part(state, components, error, covariance, is_late)
        left, variance = estimate - scores @ components, 1 + state.spread * error**2
        residual = left - level * _SIGNS * error
        # The share of a location's neighbours in each state, less the share at zero.
        shares = neighbour_mean(state.chances, graph)
        lead = shares + shares[0] + shares[1] - 1
        log_odds = state.potts[0] + state.potts[1] * lead
        prior, prior_total = _against_zero(log_odds)
        misfit = residual**2 / variance + xp.log(variance) - left**2
        chances, total = _against_zero(log_odds - misfit / 2)
        # MacKay's update: the observed squares over the expected, with one location's worth of 1.
        expected = chances * error**2 / variance
        observed = xp.vdot(expected, residual**2 / variance)
        spread = (state.spread * observed + 1) / (expected.sum() + 1)
        potts = _potts_step(state.potts, lead, prior, chances)
        values = left - residual / variance
        mean, square = (
            own[0] + own[1] for own in (chances * values, chances * (values**2 + 1 - 1 / variance))
        )
        fitted = Plateaus(mean, mean, square, total - prior_total - left**2 / 2)
        return State(chances, left, scores, level, spread, potts), fitted

    nearest = _against_zero(_LEVEL * _SIGNS * start / error - _LEVEL**2 / 2)[0]
    level, spread, *potts = xp.asarray([_LEVEL, _FIRST_SPREAD, 0, 0], estimate.dtype)
    state = State(nearest, estimate, 0 * variances, level, spread, xp.stack(potts))
    state, last = repeat(_STEPS, update, (state, Plateaus(start, start, start, start)))
    # Components that are padding have no variance, and no score.
    solved = xp.linalg.solve(noise + dense + xp.diag(xp.diag(dense) == 0), state.scores)
    log_evidence = last.log_evidence.sum() - state.scores @ solved / 2
    return last._replace(mean=last.sparse + dense @ solved @ components, log_evidence=log_evidence)


def _linear_part(
    state: State, components: Array, error: Array, covariance: Array, learns_level: Any
) -> tuple[Array, Array]:
    """The next scores and level, found together, since either can stand in for the other.

    The scores' curvature is taken at its bound, which is the identity, to spare a product VWVᵀ.
    """
    xp, (below, above), variance = namespace(state), state.chances, 1 + state.spread * error**2
    active, signed = below + above, (above - below) * error / variance
    pull = (1 - active + active / variance) * state.left - state.level * signed
    identity = xp.eye(len(covariance), dtype=covariance.dtype)
    gain = xp.linalg.solve(identity + covariance, covariance)
    scores, overlap = gain @ (state.scores + components @ pull), components @ signed
    curvature = active @ (error**2 / variance) + 1
    slope = signed @ state.left + _LEVEL - curvature * state.level
    slope -= overlap @ (scores - state.scores)
    change = learns_level * slope / (curvature - overlap @ gain @ overlap)
    return scores - change * gain @ overlap, state.level + change


def _potts_step(potts: Array, lead: Array, prior: Array, chances: Array) -> Array:
    """Half a Newton step on the pseudo-likelihood of α ≤ 0 and J ≥ 0."""
    xp = namespace(potts)
    features = xp.stack([xp.ones_like(lead), lead])
    weighted = features * prior
    means, features = weighted[:, 0] + weighted[:, 1], features.reshape(2, -1)
    curvature = weighted.reshape(2, -1) @ features.T - means @ means.T
    curvature += xp.eye(2, dtype=potts.dtype) / _POTTS_VARIANCE
    slope = features @ (chances - prior).ravel() - potts / _POTTS_VARIANCE
    sparsity, coupling = potts + xp.linalg.solve(curvature, slope) / 2
    return xp.stack([xp.minimum(sparsity, 0), xp.maximum(coupling, 0)])


def _against_zero(log_odds: Float[Array, "2 location"]) -> tuple[Array, Array]:
    """The chances of −1 and 1, from their log odds against 0, and log(1 + both odds)."""
    xp = namespace(log_odds)
    largest = xp.maximum(xp.maximum(log_odds[0], log_odds[1]), 0)
    # Subnormal numbers are slow.
    odds, zero = (xp.exp(xp.maximum(own - largest, -50)) for own in (log_odds, 0))
    total = odds[0] + odds[1] + zero
    return odds / total, largest + xp.log(total)
