"""An image outcome whose maps have a dense and a sparse part, in units of their own errors."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import linalg, sparse, special, stats

from imagereg.components import dense_prior
from imagereg.components import noise as noise_model
from imagereg.data.formula.regression import Regression
from imagereg.inference.trace import Arrays
from imagereg.inference.variational import iterate
from imagereg.locationwise.errors import sandwich
from imagereg.locationwise.multiple_testing import benjamini_hochberg
from imagereg.models.stcar import ep
from imagereg.models.stcar.discovery import NULL_MAPS, neighbour_evidence, neighbour_weighted
from imagereg.models.stcar.image_on_scalar.likelihood import Dense, shared_covariance
from imagereg.models.stcar.image_on_scalar.regression import (
    SPLIT_INFLATION,
    ImageOnScalar,
    noise_maps,
    split_maps,
)
from imagereg.models.stcar.image_on_scalar.whole_maps import DenseGivenSparse
from imagereg.models.stcar.inputs import Inputs
from imagereg.models.stcar.local import LocalEvidence
from imagereg.models.stcar.prior import Hyper
from imagereg.models.stcar.tuning import Limits, Tuned, tune
from imagereg.runtime.arrays import on_device
from imagereg.runtime.devices import precision
from imagereg.spatial.graph import local_average, neighbour_weights

_LARGE = 20_000
_SWEEPS = 25
# Tuning ends with a round that gains less than this share of least squares' squared error. In
# small maps rounds cost nothing, and a few locations' gain is too noisy to stop on.
_NEGLIGIBLE, _SMALL = 2e-4, 1_000
# Held-out error favours a threshold so high that an effect which just escapes the fit falls outside
# its interval too. So ν/σ_μ leaves this many locations active by chance, within these bounds.
_FEWEST_ACTIVE, _RATIOS = 25, (1.5, 2.2)
# A lower correlation pulls whole patches towards zero, by more than their intervals show.
_SMALLEST_CORRELATION = 0.9
_LOW_THRESHOLD = Hyper(threshold=3.6, scale=2.0, correlation=0.9, nugget=0.3)


class DenseAndSparse(ImageOnScalar):
    """The dense part and the subject effects share components V. The rest of the noise is white."""

    def __init__(self, regression: Regression, errors: str) -> None:
        super().__init__(regression, errors)
        total = noise_model.moderate(self._variance, self._dof)
        error = self._spread[:, None] * self._excess * np.sqrt(total)
        constants, broad = error.min() / error, dense_prior.broad_images(regression.domain)
        directions = np.r_[[constants.mean(axis=0)], broad]
        noise, _ = noise_model.validated_noise(
            self._residuals, self._dof, directions, regression.people
        )
        self._probes = (noise.probes / noise.sd)[:NULL_MAPS]
        self._shapes = [np.r_[[own], broad] / noise.sd @ noise.components.T for own in constants]
        white, variances = self._noise_by_term(noise)
        error *= white * noise.sd
        self._standardise(noise._replace(sd=noise.sd * np.sqrt(total)), error, error, variances)
        self._used = np.asarray(noise.components.any(axis=1))
        self._set_dense([np.diag(self._used * (1 + own) / 2) for own in variances])

    def tune(self, inputs: Inputs, progress: bool) -> Tuned:
        """Alternate between the two parts' priors, each given EP's fit under the other."""
        given, limits = inputs.hyper, self._limits()
        tuned: Any = None
        hyper = Hyper(*(np.full(np.shape(given.scale), value) for value in _LOW_THRESHOLD))
        inputs = self.placed(inputs._replace(hyper=hyper))
        state = ep.init(inputs)
        for refits in (2, 1):
            state = _settle(state, inputs)
            tuned = self._tune_sparse(state, inputs._replace(hyper=given), limits, tuned, progress)
            inputs = inputs._replace(hyper=self.placed(tuned.hyper))
            state = state._replace(field=self.placed(tuned.states.field.mean(axis=0)))
            for _ in range(refits):
                state = _settle(state, inputs)
                self._tune_dense(state, inputs)
                inputs = inputs._replace(likelihood=self.placed(self.likelihood))
        self.details["dense_share"] = dict(zip(self.terms, self._dense_share(state), strict=True))
        return tuned._replace(states=jax.tree.map(lambda leaf: np.asarray(leaf)[None], state))

    def evidence(self, state: ep.State, average: sparse.csr_array, summary: xr.Dataset) -> Arrays:
        """Test least squares less the subject effects that the fit can tell from the maps.

        A location can be a discovery only if the map's interval lies on the side that it tests.
        """
        (mean, variance), plain = state.pseudo_prior, self._errors.p_value
        (t, _), (p_values, _), (weighted, unaided) = self._adjusted_tests(
            np.stack([mean, np.zeros_like(mean)]), variance, plain, average
        )
        # An effect along the noise's own patterns is partly taken out with them, and there plain
        # least squares is the stronger test.
        q_values = np.minimum(
            _agreeing_q_values(t, weighted, summary),
            _agreeing_q_values(self._errors.t, plain, summary),
        )
        # A patch of smooth noise that the sparse part mistakes for an effect is left whole, and so
        # looks too sure. A map's first discovery must therefore come without the sparse part's
        # help: from the same test with that part at zero, or from least squares. The two agree
        # too often, and are each too cautious, to need a correction for being two.
        first = benjamini_hochberg(np.array([unaided, plain])).min(axis=(0, 2))[:, None]
        tests = {"adjusted_z": t, "p_value": p_values, "q_value": np.maximum(q_values, first)}
        return super().evidence(state, average, summary) | tests

    def _adjusted_tests(
        self, means: np.ndarray, sparse_variance: Any, plain: np.ndarray, average: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """t scores, p-values and weighted p-values, for each of some means of the sparse part.

        All are (mean, term, location). The intercept keeps least squares' p-values, `plain`.
        """
        errors, shown, components = self._errors, self._shown, self._noise.components
        shared, rank = self._shared_covariance(), len(components)
        total = np.linalg.inv(self._dense.precision) + np.diag(sparse_variance.repeat(rank))
        gain = np.linalg.solve(total, shared).T
        scores = (self.likelihood.estimate - means) @ components.T
        effects = (scores.reshape(len(means), -1) @ gain.T).reshape(scores.shape)
        left, rng = _blocks(shared - gain @ shared, rank), np.random.default_rng(0)
        t, p_values, weighted = (
            np.tile(own, (len(means), 1, 1)) for own in (errors.t, plain, plain)
        )
        for term, row in enumerate(range(shown.start, shown.stop)):
            variance = 1 + np.einsum("lj,lj->j", left[term, term] @ components, components)
            adjusted = self.likelihood.estimate[term] - effects[:, term] @ components
            t[:, row] = adjusted / np.sqrt(variance)
            root = _root(left[term, term] + np.eye(rank))
            null = self._probes + rng.normal(size=(len(self._probes), rank)) @ root.T @ components
            p_values[:, row] = 2 * stats.t.sf(np.abs(t[:, row]), errors.dof[row])
            weighted[:, row] = neighbour_weighted(p_values[:, row], t[:, row], null, average)
        return t, p_values, weighted

    def _noise_by_term(self, noise: noise_model.NoiseModel) -> tuple[np.ndarray, np.ndarray]:
        """Each term's (term, 1) white sd over the pooled one, and its (term, rank) variances.

        With repeated visits, a term between people has their patterns in its error, and a term
        within people does not.
        """
        sample, terms = self._sample, len(self.terms)
        if sample.people is None:
            return np.ones((terms, 1)), np.tile(noise.variances, (terms, 1))

        def energies(images: np.ndarray) -> np.ndarray:
            images = images / np.maximum(np.linalg.norm(images, axis=0), 1e-30) / noise.sd
            along = np.square(images @ noise.components.T).sum(axis=0)
            return np.r_[np.square(images).sum() - along.sum(), along] + 1e-9

        scores = np.empty((terms, sample.members.shape[0], len(noise.sd)), np.float32)
        for fit in sample.fits():
            for own, contrast in zip(scores, np.eye(sample.columns)[self._shown], strict=True):
                values = sandwich(fit, contrast, sample.members).scores
                own[:, fit.where] = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        ratios = np.array([energies(own) for own in scores]) / energies(self._residuals)
        levels = (1 + noise.variances) * ratios[:, 1:] / ratios[:, :1]
        return np.sqrt(ratios[:, :1]), (levels - 1).clip(0) * noise.components.any(axis=1)

    def _limits(self) -> Limits:
        """What the noise that V leaves does not allow the sparse prior to claim."""
        average = local_average(neighbour_weights(self.regression.domain))
        # Pooling neighbours does not average out the share of the noise that they have in
        # common, so a value's variance given its neighbours must keep that share.
        common = min(neighbour_evidence(self._probes[0], self._probes, average)[1], 0.9)
        # The noise's mean square strays by up to three of these sds, and could hide as much effect.
        unseen = 3 * np.sqrt(2 / noise_model.effective_size(self._probes))
        ratio = np.clip(stats.norm.isf(min(_FEWEST_ACTIVE / average.shape[0], 1) / 2), *_RATIOS)
        return Limits(ratio, np.sqrt(common / (1 - common)), _SMALLEST_CORRELATION, np.sqrt(unseen))

    def _tune_sparse(
        self, state: ep.State, inputs: Inputs, limits: Limits, earlier: Any, progress: bool
    ) -> Tuned:
        """Tune on what the data says of each location given all else, split by real noise."""
        mean, variance = (np.asarray(values, float) for values in ep.cavity(state, inputs))
        variance, probes = variance[:, :1], self._probes / max(self._probes.std(), 1e-30)
        pairs, rng = 1 if mean.size > _LARGE else 2, np.random.default_rng(0)
        noise = noise_maps(np.diag(variance[:, 0]), probes, pairs, rng)
        folds = split_maps(mean, noise)
        size = np.sqrt(np.maximum(np.mean(mean**2, axis=1, keepdims=True) - 1, 0.1))
        arrays: Any = (mean, variance * SPLIT_INFLATION, mean, size)
        alone: Any = inputs._replace(likelihood=LocalEvidence(*arrays))  # type: ignore[arg-type]
        if mean.shape[1] > _SMALL:
            limits = limits._replace(tolerance=_NEGLIGIBLE * folds["estimate"].size)
        with precision("float32"):
            start = earlier and earlier.point
            warm = earlier.states if earlier and mean.size > _LARGE else None
            alone, folds, warm = self.placed(jax.device_get((alone, folds, warm)))
            return jax.device_get(tune(alone, folds, progress, start, limits, warm))

    def _tune_dense(self, state: ep.State, inputs: Inputs) -> None:
        likelihood, used = self.likelihood, self._used
        pseudo_prior = jax.device_get(state.pseudo_prior)
        effect = np.asarray(ep.approximation(state, inputs).field.moments.effect.mean, float)
        scores = (likelihood.estimate - pseudo_prior.mean) @ self._noise.components[used].T
        mean_weights = self._units.coef / self.unit @ self._noise.components[used].T
        covariances = np.zeros((len(scores), len(used), len(used)))
        for term, variances in enumerate(np.asarray(likelihood.variances) if used.any() else ()):
            levels, total = 1 + variances[used], effect.shape[1] + variances.sum()
            shapes, noise = self._shapes[term][:, used], levels + pseudo_prior.variance[term]
            drawn = dense_prior.candidates(levels, shapes, total, mean_weights[term])
            size = effect[term] @ effect[term] / total
            chances = special.softmax(dense_prior.log_odds(drawn, scores[term], noise, size))
            whole = dense_prior.averaged_covariance(drawn, chances, noise)
            covariances[term][np.ix_(used, used)] = whole
        self._set_dense(list(covariances))

    def _set_dense(self, covariances: list[np.ndarray]) -> None:
        total = self._noise_covariance() + linalg.block_diag(*covariances)
        arrays: Any = (np.array([_root(own) for own in covariances]), np.linalg.inv(total))
        self._dense = Dense(*arrays)
        self.likelihood = self.likelihood._replace(dense=self._dense)

    def _complete(
        self, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, DenseGivenSparse]:
        """Add the dense part, which is normal given the sparse part."""
        components, noise = self._noise.components, self._noise_covariance()
        rank, observed = len(components), (self.likelihood.estimate @ components.T).ravel()
        gain = np.eye(len(noise)) - noise @ np.asarray(self._dense.precision)
        dense = (gain @ (observed - (mean @ components.T).ravel())).reshape(-1, rank) @ components
        arrays = (components, observed, gain, _root(gain @ noise))
        given = DenseGivenSparse(*(np.asarray(values, np.float32) for values in arrays))

        def diagonal(blocks: np.ndarray) -> np.ndarray:
            return np.array([[(b @ components * components).sum(0) for b in row] for row in blocks])

        passed_on = linalg.block_diag(*((components * own) @ components.T for own in variance))
        covariance = diagonal(_blocks(gain @ noise + gain @ passed_on @ gain.T, rank))
        taken_back = diagonal(_blocks(gain, rank)) * variance
        covariance += np.eye(len(mean))[..., None] * variance
        return mean + dense, covariance - taken_back - taken_back.swapaxes(0, 1), given

    def _dense_share(self, state: ep.State) -> list[float]:
        """The dense part's share in the two parts' sums of squares."""
        rest = np.asarray(state.coef, float)
        scores = ((self.likelihood.estimate - rest) @ self._noise.components.T).ravel()
        dense = scores - self._noise_covariance() @ self._dense.precision @ scores
        size = np.square(dense).reshape(len(rest), -1).sum(axis=1)
        return (size / np.maximum(size + np.square(rest).sum(axis=1), 1e-300)).round(3).tolist()

    def _shared_covariance(self) -> np.ndarray:
        """The subject effects' covariance in the maps' scores, by term and then by component."""
        shared = np.asarray(shared_covariance(self.likelihood))
        blocks = np.einsum("lab,lk->albk", shared, np.eye(len(shared)))
        return blocks.reshape(len(self.terms) * len(shared), -1)

    def _noise_covariance(self) -> np.ndarray:
        white = np.kron(self._unscaled, np.eye(len(self._noise.components)))
        return white + self._shared_covariance()


def _agreeing_q_values(t: np.ndarray, p_values: np.ndarray, summary: xr.Dataset) -> np.ndarray:
    """Benjamini-Hochberg, in which a test fails unless the map's interval lies on its side."""
    agrees = np.where(t > 0, summary["lower"].values > 0, summary["upper"].values < 0)
    return np.where(agrees, benjamini_hochberg(np.where(agrees, p_values, np.inf)), 1)


def _settle(state: ep.State, inputs: Inputs) -> ep.State:
    limits: Any = {
        "max_iterations": _SWEEPS,
        "tolerance": 1e-3,
    }
    return iterate(ep.update, state, inputs, on_host=not on_device(inputs), **limits).state


def _blocks(matrix: np.ndarray, rank: int) -> np.ndarray:
    """A matrix over (term, component) pairs, as (term, term, rank, rank)."""
    return matrix.reshape(-1, rank, len(matrix) // rank, rank).swapaxes(1, 2)


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which unlike the eigenvectors moves smoothly with the data."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T
