"""A prior for effects of middle size with an edge, such as a lobe or a network.

A soft threshold makes an effect rise from zero, so it expects small values most. Here each location
is in one of three states, and neighbours tend to share theirs (Potts; Woolrich et al. 2005):

    β_j = h_j (a x_j + |x_j| δ_j) + (Vᵀc)_j,   x_j ∈ {−1, 0, 1},   δ_j ~ N(0, s²)
    P(x_j = k | the rest) ∝ exp(α |k| + J · the share of its neighbours in state k)

h_j is the whole noise's sd, so the level a is in standard errors. The likelihood and the dense part
Vᵀc are ST-CAR's. a, s, α and J are learnt by mean-field EM (Celeux, Forbes and Peyrard 2003).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from imagereg.models.stcar.prior import Graph, neighbour_mean
from imagereg.runtime.arrays import namespace, repeat
from imagereg.runtime.compiling import jit

# a ~ N(3, 1): about the least effect that stands out at one location. docs/benchmarks.md has the
# gain at other sizes.
_LEVEL = 3.0
# Where s² starts. From 0.1 or 1, the error of planted effects is within 0.005 of the same.
_FIRST_SPREAD = 0.3
# α, J ~ N(0, this).
_POTTS_VARIANCE = 4.0
# In the first steps a is held and there is no dense part, which would otherwise take the effect.
_FIRST_STEPS, _LATER_STEPS = 8, 16
_STATES = np.array([[-1], [0], [1]], np.float32)


class Evidence(NamedTuple):
    """One term's estimate is β + Vᵀu + white noise of variance 1, where u ~ N(0, Λ)."""

    estimate: Float[Array, " location"]
    components: Float[Array, "rank location"]  # V
    variances: Float[Array, " rank"]  # Λ
    dense: Float[Array, "rank rank"]  # Γ, the covariance of c


class State(NamedTuple):
    chances: Float[Array, "3 location"]  # of x_j
    scores: Float[Array, " rank"]  # u + c
    level: Any  # a
    spread: Any  # s²
    potts: Float[Array, " 2"]  # α and J


class _Weighed(NamedTuple):
    """Each location's three states, given the rest of a `State`."""

    residual: Float[Array, "3 location"]
    variance: Float[Array, "3 location"]  # of the residual
    features: Float[Array, "2 3 location"]  # what α and J multiply
    prior: Float[Array, "3 location"]
    chances: Float[Array, "3 location"]
    log_likelihood: Any


class Plateaus(NamedTuple):
    """An optimum of EM."""

    mean: Float[Array, " location"]  # of β
    square: Float[Array, " location"]  # the mean square of β less its dense part
    log_evidence: Any  # by mean field, and less a constant: it compares optima


@jit(numpy=True)
def fit_plateaus(evidence: Evidence, graph: Graph, start: Float[Array, " location"]) -> Plateaus:
    """Run EM from the states that are nearest to the map `start`."""
    xp, (estimate, components, variances, dense) = namespace(evidence), evidence
    error = xp.sqrt(1 + variances @ components**2)
    steps, noise = _STATES * error, xp.diag(variances)

    def weigh(state: State) -> _Weighed:
        residual = estimate - state.scores @ components - state.level * steps
        variance, shares = 1 + state.spread * steps**2, neighbour_mean(state.chances, graph)
        features = xp.stack([xp.broadcast_to(_STATES**2, shares.shape), shares])
        prior = _softmax(state.potts[0] * _STATES**2 + state.potts[1] * shares)[0]
        misfit = residual**2 / variance + xp.log(variance)
        chances, log_joint = _softmax(xp.log(prior) - misfit / 2)
        return _Weighed(residual, variance, features, prior, chances, log_joint.sum())

    def update(state: State, covariance: Array, learns_level: bool) -> State:
        residual = estimate - state.scores @ components - state.level * steps
        scores, level = _linear_part(state, residual, steps, components, covariance)[learns_level]
        now = weigh(state._replace(scores=scores, level=level))
        # MacKay's update: the observed squares over the expected, with one location's worth of 1.
        expected = now.chances * steps**2 / now.variance
        observed = (expected * now.residual**2 / now.variance).sum()
        spread = (state.spread * observed + 1) / (expected.sum() + 1)
        return State(now.chances, scores, level, spread, _potts_step(state.potts, now))

    nearest = _softmax(-((start / error - _LEVEL * _STATES) ** 2) / 2)[0]
    level, spread, *potts = xp.asarray([_LEVEL, _FIRST_SPREAD, 0, 0], estimate.dtype)
    state = State(nearest, 0 * variances, level, spread, xp.stack(potts))
    state = repeat(_FIRST_STEPS, lambda _, own: update(own, noise, False), state)
    state = repeat(_LATER_STEPS, lambda _, own: update(own, noise + dense, True), state)

    last = weigh(state)
    trust = 1 - 1 / last.variance
    values = state.level * steps + trust * last.residual
    # Components that are padding have no variance, and no score.
    solved = xp.linalg.solve(noise + dense + xp.diag(xp.diag(dense) == 0), state.scores)
    return Plateaus(
        (last.chances * values).sum(axis=0) + dense @ solved @ components,
        (last.chances * (values**2 + trust)).sum(axis=0),
        last.log_likelihood - state.scores @ solved / 2,
    )


def _linear_part(
    state: State, residual: Array, steps: Array, components: Array, covariance: Array
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The next scores and level: with the level held, and with both found together.

    The scores' curvature is taken at its bound, which is the identity, to spare a product VWVᵀ.
    """
    xp, weights = namespace(state), state.chances / (1 + state.spread * steps**2)
    pull, identity = weights * residual, xp.eye(len(covariance), dtype=covariance.dtype)
    gain = xp.linalg.solve(identity + covariance, covariance)
    scores = gain @ (state.scores + components @ pull.sum(axis=0))
    overlap = components @ (weights * steps).sum(axis=0)
    slope = (pull * steps).sum() + _LEVEL - state.level - overlap @ (scores - state.scores)
    change = slope / ((weights * steps**2).sum() + 1 - overlap @ gain @ overlap)
    return (scores, state.level), (scores - change * gain @ overlap, state.level + change)


def _potts_step(potts: Array, weighed: _Weighed) -> Array:
    """Half a Newton step on the pseudo-likelihood of α ≤ 0 and J ≥ 0."""
    xp, (*_, features, prior, chances, _) = namespace(potts), weighed
    centred = (features - (features * prior).sum(axis=1, keepdims=True)).reshape(2, -1)
    curvature = centred * prior.ravel() @ centred.T + xp.eye(2, dtype=potts.dtype) / _POTTS_VARIANCE
    slope = centred @ chances.ravel() - potts / _POTTS_VARIANCE
    sparsity, coupling = potts + xp.linalg.solve(curvature, slope) / 2
    return xp.stack([xp.minimum(sparsity, 0), xp.maximum(coupling, 0)])


def _softmax(logits: Array) -> tuple[Array, Array]:
    """Over the first axis, and the log of what they are divided by."""
    xp, largest = namespace(logits), logits.max(axis=0)
    # Subnormal numbers are slow.
    weights = xp.exp(xp.maximum(logits - largest, -50))
    total = weights.sum(axis=0)
    return weights / total, largest + xp.log(total)
