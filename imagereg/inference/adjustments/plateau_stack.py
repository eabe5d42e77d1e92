"""An image outcome's posterior, mixed with that of the plateau prior (Yao et al. 2018).

The weight comes from held-out error in split maps. The splits are by real noise, so a prior gains
nothing from taking smooth noise for an effect.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from imagereg.components.plateaus import Evidence, Plateaus, fit_plateaus
from imagereg.inference.adjustments.alternatives import average_over
from imagereg.inference.adjustments.stacking import averaged_weights, weight_grid
from imagereg.locationwise.white_maps import Alternatives, WhiteMaps
from imagereg.results.assemble import Estimate
from imagereg.runtime.arrays import placed
from imagereg.runtime.stopping import check_stop
from imagereg.spatial.neighbours import Graph

# From (term, location) least-squares maps to a model's posterior mean, in the units of `WhiteMaps`.
Refit = Callable[[np.ndarray], np.ndarray]


class PlateauStack(NamedTuple):
    """The plateau prior's part in each term's posterior."""

    white: WhiteMaps
    weight: np.ndarray  # (term, 1)
    gap: np.ndarray  # (term, location): its mean, less the model's
    square: np.ndarray  # (term, location): its Eβ², without the dense part

    @staticmethod
    def of(white: WhiteMaps, graph: Graph, refit: Refit, dense: Any = None) -> "PlateauStack":
        """`dense` is each term's Γ. Without it, Γ is learnt from what the plateaus leave."""
        splits, size = white.splits(), white.unit.shape[1]
        components, graph = placed((white.noise.components, graph), size)
        # (fit, start, term, location), and the first fit is to the maps themselves.
        starts = np.array([(refit(own), own) for own in (white.estimate, *splits["estimate"])])

        def fit(term: int, covariance: np.ndarray, maps: np.ndarray, start: int) -> Plateaus:
            check_stop()
            given: Any = (maps[1], components, white.variances[term], covariance)
            return jax.device_get(
                fit_plateaus(*placed((Evidence(*given), graph, maps[start]), size))
            )

        parts = []
        for term, (whole, *halves) in enumerate(np.moveaxis(starts, 2, 0)):
            covariance = white.least_dense(term) if dense is None else dense[term]
            # An effect like the noise's patterns can pass for noise, as the model may have let it.
            # So EM starts from least squares as well, and the likelier optimum stands.
            optima = [fit(term, covariance, whole, start) for start in (0, 1)]
            start = int(np.argmax([own.log_evidence for own in optima]))
            found = optima[start]
            if dense is None:
                # These plateaus were free to take a dense effect's peaks, so their size is no
                # sign that they are the whole.
                sparse = np.asarray(found.sparse, float)
                covariance = white.learn_dense(term, sparse, 0.0, 0 * sparse)[0]
                found = fit(term, covariance, whole, start)
            gaps = np.array([fit(term, covariance, own, start).mean - own[0] for own in halves])
            weight = _weight(white, term, gaps, splits["held_out"][:, term] - starts[1:, 0, term])
            parts.append(([weight], found.mean - whole[0], found.square))
        return PlateauStack(white, *map(np.array, zip(*parts, strict=True)))

    def mix(self, estimate: Estimate, rng: np.random.Generator) -> bool:
        """Mean field understates a variance, so the plateaus take the model's spread."""
        terms = estimate.maps["term"].values[-len(self.weight) :].tolist()
        shares = self.weight[:, 0].round(3).tolist()
        estimate.details["plateau_weight"] = dict(zip(terms, shares, strict=True))
        alternatives = [
            Alternatives(np.r_[1 - weight, weight], [[0], [1]] - weight, gap[None], weight)
            for weight, gap in zip(self.weight, self.gap, strict=True)
        ]
        return average_over(self.white, alternatives, estimate, rng)


def linearised(white: WhiteMaps, estimate: Estimate) -> Refit:
    """For a model that is too slow to fit again.

    By Tweedie's formula, a posterior mean follows its own estimate by the ratio of their variances.
    """
    mean, sd = (estimate.maps[k].values[-len(white.unit) :] / white.unit for k in ("mean", "sd"))
    slope = np.minimum(sd**2 / (1 + white.variances @ white.noise.components**2), 1)
    return lambda maps: mean + slope * (maps - white.estimate)


def describe_plateaus(details: dict[str, Any]) -> list[str]:
    """The methods paragraph's sentence, if the fit was stacked."""
    weights = details.get("plateau_weight", {})
    shares = ", ".join(f"{weight:.2f} for {term}" for term, weight in weights.items())
    return [
        "The posterior was mixed with that of a three-state Potts prior for plateaus, by stacking "
        f"on held-out error (that prior's weight: {shares})."
    ] * bool(weights)


def _weight(white: WhiteMaps, term: int, gaps: np.ndarray, errors: np.ndarray) -> float:
    """From the (split, location) gaps between the two fits, and the model's held-out errors."""
    grid, gap = weight_grid(2), gaps.mean(axis=0)
    loss = grid[:, 1] ** 2 * np.vdot(gaps, gaps) - 2 * grid[:, 1] * np.vdot(gaps, errors)
    # The loss is a deviance once it is over the noise's variance in the direction of the gap.
    along = np.square(white.noise.components @ gap) @ (1 + white.variances[term])
    variance = (np.square(white.probes @ gap).mean() + along + 1e-300) / (gap @ gap + 1e-300)
    # The weight's prior is about Beta(1, 2), since plateaus do worse on real, dense effects. With a
    # flat one their error is 0.005 above that of ST-CAR alone, and with this one 0.002.
    log_prior = np.log(grid[:, 0] + 0.5 / (len(grid) - 1))
    return float(averaged_weights(grid, loss / len(gaps) / variance - 2 * log_prior)[1])
