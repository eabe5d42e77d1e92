"""Splines along lines and on curved surfaces."""

import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.spatial import ConvexHull

import imagereg as ir
from imagereg.models.splines import inputs
from imagereg.models.splines.penalised import fit_penalised
from imagereg.models.splines.remainder import estimate_remainder
from imagereg.spatial.line_splines import line_splines
from imagereg.spatial.surface_splines import surface_splines
from tests.models.shortcuts import skip_shared_evidence


@pytest.fixture(autouse=True)
def alone(monkeypatch):
    skip_shared_evidence(monkeypatch)


def sphere(size):
    height, turn = 1 - (2 * np.arange(size) + 1) / size, np.pi * (1 + 5**0.5) * np.arange(size)
    radius = np.sqrt(1 - height**2)
    points = np.c_[radius * np.cos(turn), radius * np.sin(turn), height]
    return points, ConvexHull(points).simplices


def study_on(domain, effect, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=40)
    return ir.Study(
        {"y": np.outer(x, effect) + rng.normal(size=(40, len(effect)))}, {"x": x}, domain
    )


def test_each_line_gets_its_own_smoothing_spline():
    rng = np.random.default_rng(0)
    line, along = rng.permutation(80) % 2, rng.uniform(0, 10, 80)
    values = np.sin(along) + 5 * line + 0.1 * rng.normal(size=80)
    _, basis = line_splines(np.c_[along, line], line, [40, 40], 5, 2)
    fitted = basis.expand(basis.project(values[None]) / (1 + 2 * basis.roughness))[0]
    for number in (0, 1):
        own = np.flatnonzero(line == number)[np.argsort(along[line == number])]
        expected = make_smoothing_spline(along[own], values[own], lam=2)(along[own])
        np.testing.assert_allclose(fitted[own], expected, atol=1e-3)


@pytest.mark.parametrize("patches", [100, 600])
def test_the_roughness_on_a_sphere_is_that_of_its_harmonics(patches):
    points, faces = sphere(600)
    mesh, basis = surface_splines(points, faces, patches, smooth=True)
    roughness = np.sort(basis.roughness)[:16] * len(points) / (4 * np.pi)
    np.testing.assert_allclose(roughness, np.repeat([0, 2, 6, 12], [1, 3, 5, 7]), rtol=0.05)
    np.testing.assert_allclose(basis.leverage, np.square(basis.matrix()).sum(axis=1))
    assert len(mesh.triangles) == 2 * patches - 4


@pytest.mark.parametrize("model", [ir.BPST, ir.PCST])
def test_nothing_is_smoothed_between_sheets_that_nearly_touch(model):
    points, faces = sphere(200)
    domain = ir.Domain.surface(np.r_[points, 1.001 * points], np.r_[faces, faces + 200])
    effect = np.repeat([1.0, -1.0], 200)
    idata = model("y ~ x", remainder=False).fit(study_on(domain, effect))
    assert np.abs(ir.maps(idata)["mean"][1] - effect).max() < 0.3
    assert model.plot_mesh(idata).axes


@pytest.mark.parametrize("model", [ir.BPST, ir.PCST])
def test_points_along_far_apart_lines_are_fitted_as_profiles(model, tmp_path):
    # The last two lines have two points and one.
    line, along = np.repeat(np.arange(4), [60, 40, 2, 1]), np.r_[0:60, 0:40, 0:2, 0:1]
    effect = line + np.sin(along / 20)
    domains = ir.Domain.profiles(line, along), ir.Domain.points(np.c_[1000 * line, along])
    fits = [model("y ~ x").fit(study_on(domain, effect)) for domain in domains]
    first, second = (ir.maps(idata)["mean"][1] for idata in fits)
    np.testing.assert_allclose(first, second)
    assert np.sqrt(np.mean((first - effect) ** 2)) < 0.75 / np.sqrt(40)
    ir.report(fits[0], tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text("utf-8")
    assert " intervals. " in text
    assert "eigenfunction 2" in text


def test_the_fit_is_the_mixture_of_its_penalties_fits():
    study, model = (
        study_on(ir.Domain.grid(np.ones(60, bool)), 0.2 * np.sin(np.arange(60) / 6)),
        ir.BPST("y ~ x"),
    )
    given = inputs.Inputs(model._problem(study))
    [piece] = given.pieces(np.random.default_rng(0))
    remainder, penalties = estimate_remainder(given, piece), np.array([[1.0, 1], [1e5, 1e5]])
    both = fit_penalised(given, piece, remainder, penalties)
    each = [fit_penalised(given, piece, remainder, own[None]) for own in penalties]
    means = np.array([given.readout @ own.centre for own in each])
    np.testing.assert_allclose(given.readout @ both.centre, means.mean(axis=0))
    total = np.mean([own.sd**2 for own in each], axis=0) + means.var(axis=0)
    np.testing.assert_allclose((both.sd**2).mean(axis=1), total.mean(axis=1))
    assert len(np.unique(piece.penalties[:, 1])) > 1


def test_options_of_the_plane_are_refused():
    study = study_on(ir.Domain.surface(*sphere(50)), np.zeros(50))
    with pytest.raises(ir.InputError, match="degree and smoothness are for planes and lines"):
        ir.BPST("y ~ x", degree=3).fit(study)
    with pytest.raises(ir.InputError, match="mesh is for an image"):
        ir.PCST("y ~ x", mesh=([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])).fit(study)
