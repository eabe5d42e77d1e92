"""Fit each slice, and join the slices into one estimate."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, stats

from imagereg.components.least_squares import least_squares
from imagereg.inference.settings import Settings
from imagereg.locationwise.errors import widening_factor
from imagereg.locationwise.multiple_testing import benjamini_hochberg
from imagereg.locationwise.sample import Sample
from imagereg.models.splines import bootstrap
from imagereg.models.splines.inputs import Inputs, Piece
from imagereg.models.splines.penalised import fit_scores
from imagereg.models.splines.remainder import Remainder, estimate_remainder
from imagereg.results.assemble import Estimate, draws_dataset
from imagereg.results.maps import maps_from_student
from imagereg.runtime.progress import progress_bar
from imagereg.spatial.mesh import Mesh

COMPONENTS = 5


class SliceMaps(NamedTuple):
    """What a slice contributes. Locations are the last axis."""

    coef: np.ndarray  # the terms and then the controls
    sd: np.ndarray
    corridor_centre: np.ndarray
    corridor_sd: np.ndarray
    t: np.ndarray
    effects: np.ndarray  # η̂, a row a subject
    noise_sd: np.ndarray
    outside: np.ndarray  # ε̂, likewise
    weight: np.ndarray  # of least squares, in each term's map


def fit_splines(
    inputs: Inputs, band: str, resamples: int, errors: str, settings: Settings
) -> Estimate:
    """The estimate, the corridor's bootstrap, and the covariance of the subject effects."""
    terms, design, size = inputs.terms, inputs.design, inputs.regression.domain.size
    fold_rng, band_rng, draw_rng = np.random.default_rng(settings.seed).spawn(3)
    readout = inputs.readout[: len(terms)]
    # Every slice takes the same multipliers, which carries the dependence between slices.
    multipliers = bootstrap.draw_multipliers(band_rng, design, resamples)
    number = settings.independent_draws(4 * len(terms) * size, default=400)
    weights = _draw_weights(draw_rng, inputs, number).astype(np.float32)
    draws = np.empty((1, number, len(terms), size), np.float32)
    ends = np.cumsum([0, *(len(plane.points) for plane in inputs.slices)])
    parts: list[SliceMaps] = []
    statistics, meshes, penalties, splines = [], [], [], []
    squares, shown = np.zeros(len(design)), settings.progress and len(inputs.slices) > 1
    with progress_bar("Slices", len(inputs.slices), shown) as advance:
        for piece in inputs.pieces(fold_rng):
            basis, roughness = piece.basis, piece.basis.roughness
            coef, inverse = fit_scores(design, piece.scores, roughness, piece.penalty)
            remainder = estimate_remainder(inputs, piece)
            fields = _error_fields(inputs, piece, remainder, inverse)
            part = _slice_maps(inputs, piece, remainder, coef, _lengths(fields))
            if band == "max-t":
                rough, centre = fields, part.corridor_centre
                if (piece.corridor_penalty != piece.penalty).any():
                    refit = fit_scores(design, piece.scores, roughness, piece.corridor_penalty)
                    rough = _error_fields(inputs, piece, remainder, refit[1])
                    centre = readout @ remainder.added_to(basis.expand(refit[0]))
                part = part._replace(corridor_centre=centre, corridor_sd=_lengths(rough))
                statistic = bootstrap.max_t(multipliers, rough, inputs.dof)
            else:
                sd, statistic = bootstrap.recalibrated(
                    band_rng,
                    resamples,
                    basis=piece.splines(),
                    design=design,
                    images=piece.images,
                    coef=coef,
                    inverse=inverse,
                    readout=readout,
                )
                added = _unscaled(inputs) * part.weight * np.square(part.outside).sum(axis=0)
                part = part._replace(corridor_sd=np.sqrt(sd**2 + added / inputs.dof))
            # Until `_finish_draws`, these are errors with an sd of 1, and in the slices' order.
            own = draws[0, :, :, ends[len(parts)] : ends[len(parts) + 1]].swapaxes(0, 1)
            np.matmul(weights, bootstrap.unit_fields(fields), out=own)
            squares += np.vecdot(part.outside, part.outside)
            parts.append(part)
            statistics.append(statistic)
            meshes.append(piece.mesh)
            splines.append(len(roughness))
            penalties.append((piece.penalty / np.diag(inputs.readout) ** 2)[: len(terms)])
            advance(len(parts))

    order = np.argsort(np.concatenate([plane.locations for plane in inputs.slices]))
    whole = SliceMaps(*(np.concatenate(a, -1).take(order, -1) for a in zip(*parts, strict=True)))
    factor, dof = _widening(inputs, whole, errors)
    whole = whole._replace(
        sd=whole.sd * factor,
        corridor_sd=whole.corridor_sd * factor,
        noise_sd=whole.noise_sd
        * np.sqrt(inputs.summary.variance)
        / inputs.summary.pooled_sd.clip(1e-300),
    )
    p_value = 2 * stats.t.sf(np.abs(whole.t) / factor, dof)
    summary = maps_from_student(
        terms,
        whole.coef[: len(terms)],
        whole.sd,
        inputs.dof,
        dof,
        p_value=p_value,
        q_value=benjamini_hochberg(p_value),
        noise_sd=whole.noise_sd,
    )
    # Student draws, stretched to the widened 95% intervals.
    spread = (summary["upper"] - summary["mean"]).values / stats.t.ppf(0.975, inputs.dof)
    _finish_draws(draws[0], order, summary["mean"].values, spread)
    numbers = np.array([plane.number for plane in inputs.slices])
    slice_of = np.repeat(numbers, np.diff(ends))[order]
    eigenvalues, eigenfunctions = principal_components(whole.effects, inputs.dof)
    fit = xr.Dataset(
        {
            "coef": (("column", "location"), whole.coef),
            "residual_sd": ("location", _residual_sd(inputs.summary.sample, whole.coef)),
            "corridor_centre": (("term", "location"), whole.corridor_centre),
            "corridor_sd": (("term", "location"), whole.corridor_sd),
            "statistic": (("slice", "resample", "term"), np.array(statistics)),
            "penalty": (("slice", "term"), np.array(penalties)),
            "dimension": ("slice", splines),
            "slice_of": ("location", slice_of),
            "eigenvalue": ("component", eigenvalues),
            "eigenfunction": (("component", "location"), eigenfunctions),
            "effect_sd": ("location", _lengths(whole.effects) / inputs.dof**0.5),
        },
        {"slice": numbers, "term": np.array(terms)},
    )
    if inputs.options.remainder:
        fit["least_squares_weight"] = (("term", "location"), whole.weight)
    # Subjects are the independent units, so the noise scale is resampled by reweighting them.
    shares = draw_rng.dirichlet(np.ones(len(design)), (1, number))
    sigma = np.sqrt(np.mean(whole.noise_sd**2) * shares @ squares / (squares.mean() or 1))
    posterior = draws_dataset(
        {"coef": draws, "sigma": sigma}, {"coef": ("term", "location")}, term=terms
    )
    details = {"slices": len(meshes), "triangles": sum(len(mesh.triangles) for mesh in meshes)}
    groups = {"spline": fit, "mesh": _mesh_group(meshes, numbers)}
    return Estimate("bootstrap", posterior, summary, groups, details)


def principal_components(effects: np.ndarray, dof: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading eigenvalues of Ĝ_η, and eigenfunctions with a mean square of 1."""
    subjects, size = effects.shape
    leading = (subjects - min(COMPONENTS, dof, size), subjects - 1)
    values, vectors = linalg.eigh(effects @ effects.T, subset_by_index=leading)
    functions = vectors.T[::-1] @ effects
    peaks = np.take_along_axis(functions, np.abs(functions).argmax(axis=1)[:, None], axis=1)
    scale = np.sign(peaks) * np.sqrt(np.mean(functions**2, axis=1, keepdims=True))
    return values[::-1].clip(0) / (dof * size), functions / np.where(scale == 0, 1, scale)


def _error_fields(
    inputs: Inputs, piece: Piece, remainder: Remainder, inverse: np.ndarray
) -> np.ndarray:
    """The (term, subject, location) error fields of the fit with its remainder."""
    design, dof, readout = inputs.design, inputs.dof, inputs.readout[: len(inputs.terms)]
    residuals = piece.scores - design @ least_squares(design, piece.scores).coef
    # With M = XᵀX + κρ, M⁻¹ is the sampling variance M⁻¹XᵀXM⁻¹ plus M⁻¹κρM⁻¹, the squared bias
    # that the penalty expects when read as a prior. Without that term, corridors miss.
    filters = np.sqrt(np.einsum("tc,kcd,td->tk", readout, inverse, readout) / dof)
    fields = np.empty((len(filters), *piece.images.shape))
    scales, shares = np.sqrt(_unscaled(inputs) / dof), np.sqrt(remainder.weight)
    for field, weights, scale, share in zip(fields, filters, scales, shares, strict=True):
        field[:] = piece.basis.expand(residuals * weights)
        if share.any():
            field += share * (scale * (remainder.inside + remainder.outside) - field)
    return fields


def _slice_maps(
    inputs: Inputs, piece: Piece, remainder: Remainder, coef: np.ndarray, sd: np.ndarray
) -> SliceMaps:
    """The maps of a fit, whose error fields have the lengths `sd`."""
    basis, dof, readout = piece.basis, inputs.dof, inputs.readout[: len(inputs.terms)]
    effects, outside = remainder.inside, remainder.outside
    seen = [_lengths(effects + share * outside) for share in np.sqrt(remainder.weight)]
    error = np.sqrt(_unscaled(inputs) / dof) * seen

    # The tests use no penalty: it would carry an effect to far locations and to other terms.
    plain = basis.expand(least_squares(inputs.design, piece.scores).coef)
    t = np.divide(readout @ remainder.added_to(plain), error, np.zeros_like(error), where=error > 0)

    # The projection takes a pixel's leverage out of its noise. Where it takes all, the slice's
    # mean stands in.
    left, squares = np.maximum(1 - basis.leverage, 0) + 1e-6, _lengths(outside) ** 2
    noise_sd = np.sqrt((squares + 1e-6 * squares.sum() / left.sum()) / (dof * left))

    fitted = basis.expand(coef)
    centre = remainder.added_to(fitted)
    estimate = fitted if inputs.options.fixes_estimate else centre
    return SliceMaps(
        coef=inputs.readout @ estimate,
        # An estimate without its remainder has that for a bias.
        sd=np.hypot(sd, readout @ (centre - estimate)),
        corridor_centre=readout @ centre,
        corridor_sd=sd,
        t=t,
        effects=effects,
        noise_sd=noise_sd,
        outside=outside,
        weight=remainder.weight,
    )


def _lengths(fields: np.ndarray) -> np.ndarray:
    """Of (..., subject, location) values, over the subjects."""
    return np.sqrt(np.einsum("...ij,...ij->...j", fields, fields))


def _unscaled(inputs: Inputs) -> np.ndarray:
    """(term, 1): least squares' variance, for noise of variance 1."""
    root = inputs.readout[: len(inputs.terms)] @ np.linalg.inv(np.linalg.qr(inputs.design, "r"))
    return np.square(root).sum(axis=1, keepdims=True)


def _widening(inputs: Inputs, whole: SliceMaps, errors: str) -> tuple[np.ndarray, np.ndarray]:
    """From sds that give all rows one variance, by the residuals as each map sees them."""
    contrasts = np.eye(inputs.design.shape[1])[: len(inputs.terms)]
    source, rows = inputs.summary.sample, inputs.summary.residual_rows()
    factor, dof = widening_factor(source, rows, contrasts, errors, whole.effects)
    for term in np.flatnonzero(whole.weight.any(axis=1)):
        seen = whole.effects + np.sqrt(whole.weight[term]) * whole.outside
        factor[[term]], dof[[term]] = widening_factor(source, rows, contrasts[[term]], errors, seen)
    return factor, dof


def _finish_draws(draws: np.ndarray, order: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> None:
    """Reorder the locations of standardised (draw, term, location) errors, and make them maps."""
    mean, sd = mean.astype(np.float32), sd.astype(np.float32)
    for draw in draws:
        np.multiply(draw.take(order, axis=1, mode="clip"), sd, out=draw)
        draw += mean


def _residual_sd(sample: Sample, coef: np.ndarray) -> np.ndarray:
    """The spread of the study's own images about the fitted maps."""
    squares = np.empty(coef.shape[1])
    for block, values in sample.images.by_location():
        residuals = values - sample.design @ coef[:, block]
        squares[block] = np.sum(residuals**2, axis=0, where=np.isfinite(residuals))
    return np.sqrt(squares / (sample.count - len(coef)))


def _draw_weights(rng: np.random.Generator, inputs: Inputs, number: int) -> np.ndarray:
    """(term, draw, subject) Student multipliers, correlated across terms as least squares is."""
    root = inputs.readout[: len(inputs.terms)] @ np.linalg.inv(np.linalg.qr(inputs.design, "r"))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    normal = np.tensordot(root, rng.normal(size=(root.shape[1], number, len(inputs.design))), 1)
    return normal * np.sqrt(inputs.dof / rng.chisquare(inputs.dof, (number, 1)))


def _mesh_group(meshes: list[Mesh], numbers: np.ndarray) -> xr.Dataset:
    """The meshes end to end. Each slice numbers its own vertices from 0."""
    vertices, triangles = zip(*meshes, strict=True)
    return xr.Dataset(
        {
            "vertices": (("vertex", "axis"), np.concatenate(vertices)),
            "triangles": (("triangle", "corner"), np.concatenate(triangles)),
            "vertex_slice": ("vertex", np.repeat(numbers, [len(v) for v in vertices])),
            "triangle_slice": ("triangle", np.repeat(numbers, [len(t) for t in triangles])),
        }
    )
