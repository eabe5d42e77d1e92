"""Maps of one contrast as they would be if it were zero, from no model of the noise's covariance.

The tested column, less what the other terms explain of it, is rearranged among the people, and
correlated with what those terms leave of the images (Winkler et al. 2014, Smith's method).

Permuting is exact if people are alike, however skewed their values are, as with lesions. Flipping
each person's sign, a wild bootstrap, holds if variances differ and the noise is symmetric. So a
robust test has to pass both, on t over the map's ratio of sandwich to classical error.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from imagereg.data.formula.factorisation import factorise
from imagereg.data.images.blocks import Images
from imagereg.locationwise.sample import Sample
from imagereg.runtime.arrays import namespace, place
from imagereg.runtime.compiling import jit
from imagereg.runtime.stopping import check_stop

_BATCH_ENTRIES = 3 * 2**24
_BLOCK_ENTRIES = 2**20
# The map's ratio of robust to classical error is known well enough from this many locations.
_POOLED = 4000
_FEWEST = 50  # maps at a time, below which their products are slow
# Single precision cannot tell a smaller share of a column's squared length from none.
_ABSENT = 1e-5


class Shuffles(NamedTuple):
    """Rearrangements of the people, as (shuffle, person). The first leaves the data as it is."""

    orders: np.ndarray
    signs: np.ndarray
    within: np.ndarray  # the signs of each person's departures from their own mean

    def batches(self, size: int) -> Iterator["Shuffles"]:
        for start in range(0, len(self.orders), size):
            check_stop()
            yield Shuffles(*(part[start : start + size] for part in self))

    def apply(self, values: np.ndarray, sample: Sample) -> Iterator[np.ndarray]:
        """Each rearrangement of (row, column) values. A person's rows stay together."""
        signs = self.signs.astype(values.dtype)[..., None]
        if (people := sample.people) is None:
            yield from (s * values[order] for order, s in zip(self.orders, signs, strict=True))
            return
        roots = np.sqrt(np.bincount(people), dtype=values.dtype)[:, None]
        between = (sample.members @ values).astype(values.dtype) / roots
        departures = values - (between / roots)[people]
        for order, sign, within in zip(self.orders, signs, self.within, strict=True):
            yield (sign * between[order] / roots)[people] + within[people, None] * departures


class NullMaps(NamedTuple):
    """Some resamples of a contrast's map, which are on the device if the domain is large."""

    correlation: Any  # (location, resample): partial, as if all locations had `dof`
    dof: float
    inflation: np.ndarray  # (resample,): the map's robust error over its classical one, or 1

    @property
    def t(self) -> Any:
        return t_values(self.correlation, self.dof**0.5 / self.inflation)


class Resampler:
    """The resamples of one (column,) contrast of a sample's coefficients."""

    def __init__(self, sample: Sample, contrast: np.ndarray, errors: str) -> None:
        self._robust = errors == "robust"
        self._null, self._tested = _split(sample, contrast)
        self._basis = _span(self._null.whitened(self._null.design))

    def schemes(self, resamples: int, seed: int = 0) -> list[Shuffles]:
        """The sets of rearrangements, all of which a finding has to stand out from."""
        rng, design = np.random.default_rng(seed), self._null.design
        unmoved = np.tile(np.arange(self._null.members.shape[0]), (resamples + 1, 1))
        orders, ones = unmoved.copy(), np.ones(unmoved.shape, np.int8)
        orders[1:], flips = rng.permuted(orders[1:], axis=1), ones.copy()
        flips[1:] = rng.choice([-1, 1], flips[1:].shape)
        # Without an intercept among the other terms the mean is under test too.
        centred = np.square(_span(design).sum(axis=0)).sum() >= 0.999 * len(design)
        permuted = Shuffles(orders, ones if centred else flips, flips)
        if not self._robust:
            return [permuted]
        # A permutation that flips signs too holds nowhere that flipping alone does not.
        return [permuted] * bool(centred) + [Shuffles(unmoved, flips, flips)]

    def maps(self, shuffles: Shuffles) -> Iterator[NullMaps]:
        """The maps in order, a few at a time. The first is the observed one."""
        locations = self._null.locations
        batch, few = max(_BATCH_ENTRIES // locations, 1), max(_BLOCK_ENTRIES // locations, _FEWEST)
        if self._held is not None:
            dof = max(len(self._basis) - self._basis.shape[1] - 1.0, 1.0)
            # Each batch reads all the residuals, so many rows call for many resamples.
            for some in shuffles.batches(max(few, len(self._basis) // 4)):
                correlation, spread = shared_correlations(self._held, self._variants(some))
                yield NullMaps(correlation, dof, self._inflation(np.asarray(spread)))
            return
        for some in shuffles.batches(max(batch // few, 1) * min(few, batch)):
            whole = self._batch(some)
            for first in range(0, len(whole.inflation), few):
                check_stop()
                part = slice(first, first + few)
                correlation = place(whole.correlation[:, part], locations)
                yield NullMaps(correlation, whole.dof, whole.inflation[part])

    @cached_property
    def _pooled(self) -> np.ndarray:
        """Over location: those that give the map's ratio of robust to classical error."""
        size = self._null.locations
        return np.random.default_rng(0).permutation(size) < _POOLED * self._robust

    @cached_property
    def _held(self) -> "_Shared | None":
        """All the residuals, if they have one design and take no more room than a batch."""
        null = self._null
        if (
            null.locations * len(null.design) > _BATCH_ENTRIES
            or self._tested.shape[1] > 1
            or not _is_shared(null)
        ):
            return None
        residuals = np.empty((null.locations, len(null.design)), np.float32)
        varies = np.empty(len(residuals), bool)
        for local in _locals(null, len(residuals)):
            residuals[local.where], varies[local.where] = local.residuals.T, local.varies
        where = np.flatnonzero(self._pooled)
        pooled = _Pooled.of(where, residuals[where], varies[where])
        return place(_Shared(residuals, pooled), len(residuals))

    def _variants(self, shuffles: Shuffles) -> "_Variants":
        column = self._residual(self._null.whitened(self._tested))
        return _Variants.of(self._residual(np.hstack(list(shuffles.apply(column, self._null)))))

    def _inflation(self, spread: np.ndarray) -> np.ndarray:
        """From the (2, resample) sums of the sandwich and the classical variances."""
        if not self._robust:
            return np.ones(spread.shape[1], np.float32)
        ratio = spread[0] / np.maximum(spread[1], 1e-12)
        return np.sqrt(np.maximum(ratio, 1e-2), dtype=np.float32)

    def _batch(self, shuffles: Shuffles) -> NullMaps:
        null, number = self._null, len(shuffles.orders)
        correlation = np.empty((null.locations, number), np.float32)
        dof, spread, pooled = np.empty(len(correlation)), np.zeros((2, number)), []
        variants = self._variants(shuffles) if self._tested.shape[1] == 1 else None
        columns = variants and place(np.ascontiguousarray(variants.columns.T), len(correlation))
        for local in _locals(null, max(_BLOCK_ENTRIES // max(number, len(null.design)), 1)):
            dof[local.where], some = local.dof - 1, np.flatnonzero(self._pooled[local.where])
            if variants is None:
                correlation[local.where], sums = self._against_image(local, shuffles, some)
                spread += sums
            else:
                r = np.asarray(inner_products(columns, local.residuals)).T
                correlation[local.where] = (
                    r if local.basis is None else r / _lengths(local, variants)
                )
                pooled.append((local.where[some], local.residuals.T[some], local.varies[some]))
        if variants is not None:
            spread = _Pooled.of(*map(np.concatenate, zip(*pooled, strict=True))).spread(
                correlation, variants
            )
        # A location with fewer subjects gets the correlation that is as rare (Wallace 1959).
        most = max(float(dof.max()), 1.0)
        for j in np.flatnonzero(dof < most):
            left = np.maximum(1 - np.square(correlation[j]), 1e-6) ** (max(dof[j], 0) / most)
            correlation[j] = np.sign(correlation[j]) * np.sqrt(1 - left)
        return NullMaps(correlation, most, self._inflation(spread))

    def _against_image(
        self, local: "_Local", shuffles: Shuffles, some: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correlations with a column that differs from location to location, and their spread."""
        basis = self._basis.T[..., None].astype(np.float32) if local.basis is None else local.basis
        present = 1 if local.present is None else local.present.astype(np.float32)

        def residual(values: np.ndarray) -> np.ndarray:
            values = values * present
            for column in basis:
                values -= column * np.einsum("ij,ij->j", column, values)
            return values

        tested = self._null.whitened(self._tested[:, local.where].astype(float))
        own = residual(tested)
        own = _unit(own * (np.linalg.norm(own, axis=0) > _ABSENT * np.linalg.norm(tested, axis=0)))
        r = np.empty((len(local.where), len(shuffles.orders)), np.float32)
        squares = np.zeros(r.shape[1])
        for k, moved in enumerate(shuffles.apply(own, self._null)):
            check_stop()
            moved = residual(moved)
            length = np.einsum("ij,ij->j", moved, moved)
            moved /= np.sqrt(np.where(length > _ABSENT, length, np.inf))
            r[:, k] = slope = np.einsum("ij,ij->j", moved, local.residuals)
            if len(some):
                moved = Images(moved).at(some)
                left = np.square(Images(local.residuals).at(some) - slope[some] * moved)
                squares[k] = np.vdot(_sandwich_weights(moved), left)
        return r, np.stack([squares, _classical(r[some], local.varies[some], len(tested))])

    def _residual(self, values: np.ndarray) -> np.ndarray:
        return values - self._basis @ (self._basis.T @ values)


class _Variants(NamedTuple):
    """Rearrangements x of a scalar column, as (row, resample), with HC2's weights w for each."""

    columns: np.ndarray  # of unit length
    weights: np.ndarray
    weighted: np.ndarray  # wx
    fourth: np.ndarray  # (resample,): Σwx²

    @staticmethod
    def of(columns: np.ndarray) -> "_Variants":
        columns = _unit(columns)
        weights = _sandwich_weights(columns)
        return _Variants(columns, weights, weights * columns, np.sum(weights * columns**2, axis=0))


class _Local(NamedTuple):
    """The fit without the tested column at a few locations, as (row, location) in float32."""

    where: np.ndarray
    residuals: np.ndarray  # of unit length
    varies: np.ndarray  # (location,)
    dof: np.ndarray  # (location,)
    # These two are None where all share the complete design.
    present: Any
    basis: Any  # (column, row, location)


class _Pooled(NamedTuple):
    """The locations whose variances are summed."""

    where: Any
    residuals: Any  # (location, row)
    varies: Any
    squares: Any  # (row,): of the residuals, over the locations

    @staticmethod
    def of(where: np.ndarray, residuals: np.ndarray, varies: np.ndarray) -> "_Pooled":
        return _Pooled(where.astype(np.int32), residuals, varies, np.square(residuals).sum(axis=0))

    def spread(self, correlation: Any, variants: _Variants) -> Any:
        """(2, resample): the sums of the sandwich and of the classical variances."""
        r = correlation[self.where]
        # Σ_ij w_i (e_ij − r_j x_i)², without forming the residuals of each resample.
        change = r * (variants.fourth * r - 2 * (self.residuals @ variants.weighted))
        sandwich = self.squares @ variants.weights + change.sum(axis=0)
        return namespace(r).stack([sandwich, _classical(r, self.varies, len(self.squares))])


class _Shared(NamedTuple):
    """The fit without the tested column, where all locations have one design."""

    residuals: Any  # (location, row), of unit length
    pooled: _Pooled


@jit(numpy=True)
def shared_correlations(shared: _Shared, variants: _Variants) -> tuple[Any, Any]:
    """The (location, resample) correlations, and their `spread`."""
    correlation = shared.residuals @ variants.columns
    return correlation, shared.pooled.spread(correlation, variants)


@jit(numpy=True)
def inner_products(columns: Any, residuals: Any) -> Any:
    """(resample, location), from (resample, row) columns and (row, location) residuals."""
    return columns @ residuals


def _lengths(local: _Local, variants: _Variants) -> np.ndarray:
    """(location, resample): what each location's own gaps and design leave of the variants."""
    length = local.present.T.astype(np.float32) @ variants.columns**2
    for column in local.basis:
        length -= np.square(column.T @ variants.columns)
    return np.sqrt(np.where(length > _ABSENT, length, np.inf))


def _classical(correlation: Any, varies: Any, rows: int) -> Any:
    """Each resample's classical variances, summed over the locations."""
    return (varies[:, None] - correlation**2).sum(axis=0) / rows


@jit(numpy=True)
def t_values(correlation: Any, scale: np.ndarray) -> Any:
    xp = namespace(correlation)
    return correlation / xp.sqrt(xp.maximum(1 - correlation**2, 1e-6)) * scale


def _is_shared(null: Sample, where: np.ndarray | slice = slice(None)) -> bool:
    """Whether these locations all have the complete design, and no other."""
    complete = bool((null.count[where] == len(null.design)).all())
    return complete and null.people is None and null.columns == null.design.shape[1]


def _locals(null: Sample, width: int) -> Iterator[_Local]:
    for fit in null.fits():
        shared, variance = _is_shared(null, fit.where), fit.variance
        bases = np.broadcast_to(fit.basis, (len(fit.where), *fit.basis.shape[1:]))
        length = np.sqrt(variance * np.maximum(fit.dof, 1))
        varies = (length > 1e-10 * fit.explained / len(null.design) ** 0.5) & (fit.dof > 1)
        np.multiply(fit.residuals, varies / np.maximum(length, 1e-300), out=fit.residuals)
        for start in range(0, len(fit.where), width):
            check_stop()
            block, present, basis = slice(start, start + width), None, None
            if not shared:
                present = null.present(fit.where[block])
                basis = np.ascontiguousarray(bases[block].T, np.float32)
            unit = fit.residuals[:, block].astype(np.float32)
            yield _Local(fit.where[block], unit, varies[block], fit.dof[block], present, basis)


def _split(sample: Sample, contrast: np.ndarray) -> tuple[Sample, np.ndarray]:
    """The model in which the contrast is zero, and the (row, 1 or location) column it lacks."""
    design, images, scalars = sample.design, sample.predictors, sample.design.shape[1]
    pivot = int(np.flatnonzero(contrast)[0])
    shares = contrast / contrast[pivot]
    if images is None:
        images = np.empty((len(design), 0, sample.locations), np.float32)
    if pivot < scalars:
        tested = design[:, [pivot]]
        design = np.delete(design - tested * shares[:scalars], pivot, axis=1)
    else:
        tested = images[:, pivot - scalars]
        images, shares = np.delete(images, pivot - scalars, axis=1), np.delete(shares, pivot)
    if shares[scalars:].any():
        images = images - shares[scalars:, None] * tested[:, None]
    null = Sample(design, sample.images, images, sample.people)
    return null, tested if contrast[pivot] > 0 else -tested


def _span(design: np.ndarray) -> np.ndarray:
    basis = factorise(design).basis
    return basis[:, basis.any(axis=0)]


def _unit(columns: np.ndarray) -> np.ndarray:
    return (columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)).astype(np.float32)


def _sandwich_weights(column: np.ndarray) -> np.ndarray:
    """What HC2 gives each squared residual, for a column of unit length."""
    squares = np.square(column)
    return squares / np.maximum(1 - squares, 1e-2)
