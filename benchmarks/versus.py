"""Each model beside its authors' R package, NUTS and nilearn, on the same input in one run."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft
from sklearn.metrics import normalized_mutual_info_score, r2_score

import imagereg as ir
from benchmarks import cohorts
from benchmarks.common import SHARED, main, processor_timed
from benchmarks.contest import Answer, hold, in_r, nuts, ours
from benchmarks.lasir import CUBE, labels_of
from benchmarks.sblf import FORMULA, read_amygdala
from benchmarks.stcar import ON_IMAGE, PAPER, reference_case
from imagereg.results.container import group
from imagereg.spatial.hermite import unit_coordinates
from imagereg.spatial.outline import mesh_from_points

# The R package's prior: its σ_μ of 1 is divided among eight neighbours.
R_PRIOR = {"threshold": 0.33, "scale": 8**-0.5, "correlation": 0.9, "nugget": 0.0}
SBLF_SWEEPS = 5000
SUCCESS = "Y_Reappraisal_Success"


def stcar_scalar(_):
    """The scalar-on-image reference file."""
    given = ir.STCAR(ON_IMAGE.formula, **R_PRIOR)
    entrants = {
        "R package, CAVI": _stcar_scalar_in_r,
        "CAVI, the same prior": partial(ours, given, method="cavi"),
        "EP, the same prior": partial(ours, given),
        "Default, self-tuned": partial(ours, ON_IMAGE),
        "Gibbs, self-tuned": partial(ours, ON_IMAGE, method="gibbs"),
        "NUTS, the tuned prior": partial(nuts, ON_IMAGE),
    }
    hold(partial(_stcar_case, "scalar_on_image"), entrants)


def stcar_image(_):
    """The image-on-scalar reference file."""
    given = replace(PAPER, max_iterations=1000, **R_PRIOR)
    entrants = {
        "R package, 1,000 SSVI steps": _stcar_image_in_r,
        "1,000 SSVI steps, the same prior": partial(ours, given, method="ssvi"),
        "SSVI, self-tuned": partial(ours, PAPER, method="ssvi"),
        "EP, self-tuned": partial(ours, PAPER),
        "Default": partial(ours, replace(PAPER, dense=True, errors="robust")),
    }
    hold(partial(_stcar_case, "image_on_scalar"), entrants)


def ping(_):
    """The scalar-on-image reference file, with q = 3. The ratio is of effective draws a second."""
    model = ir.PING("outcome ~ image")
    entrants = {
        "R package, 1,000 sweeps": _ping_in_r,
        "Default": partial(ours, model),
        "Variational": partial(ours, model, method="vi"),
        "NUTS": partial(nuts, model, warmup=500, samples=500),
    }
    hold(_ping_case, entrants, by="ESS a second")


def sblf(_):
    """One chain of 5,000 sweeps on the amygdala sample, with K = 9 and 81 knots."""
    model = ir.SBLF(FORMULA, factors=9, knots=81, bandwidth=0.1, prior="paper")
    chain = {"num_chains": 1, "num_warmup": SBLF_SWEEPS - 250, "num_samples": 250}
    entrants = {
        "R package": _sblf_in_r,
        "The paper's priors": partial(ours, model, estimate=_test_error, **chain),
    }
    hold(_sblf_case, entrants)


def lasir(_):
    """The basis, 20 restarts and inference on the cube."""
    models = {
        "Default": ir.LASIR(**CUBE, groups=3),
        "The paper's model": ir.LASIR(**CUBE, groups=3, factors=0, errors="classical"),
    }
    entrants = {name: partial(ours, model, estimate=_labels) for name, model in models.items()}
    hold(_lasir_case, {"R package": _lasir_in_r} | entrants)


def splines(_):
    """The basis, cross-validation and corridor on one mesh of about 4,400 pixels, with n 50."""
    model = ir.BPST("image ~ x1 + x2", mesh=_mesh(_splines_case()[0]))
    paper = replace(model, remainder=False, errors="classical")
    entrants = {
        "R package": _splines_in_r,
        "Default": partial(ours, model, estimate=_maps),
        "The paper's model": partial(ours, paper, estimate=_maps),
    }
    hold(_splines_case, entrants)


def stroke(_):
    """NIHSS from the lesion maps. R² is of the subjects whose number is a multiple of 5."""
    models = {
        "ST-CAR": ir.STCAR("nihss ~ lesion"),
        "Ridge": ir.ElasticNet("nihss ~ lesion", l1_ratio=0),
    }
    entrants = {name: partial(_predict_stroke, model) for name, model in models.items()}
    hold(_stroke_case, {"nilearn's SpaceNet": _space_net} | entrants)


def emotion(_):
    """Voxels related to reappraisal success, at an FDR of 0.05 or nilearn's familywise 0.05."""
    entrants = {
        model.__name__: partial(ours, model(f"contrast ~ {SUCCESS}"), estimate=_discoveries)
        for model in (ir.MassUnivariate, ir.STCAR, ir.BPST)
    }
    hold(_emotion_case, {"nilearn's permuted OLS": _permuted_ols} | entrants)


def _stcar_case(kind):
    study, _, truth = reference_case(kind)
    return study, lambda mean: {"RMSE": np.sqrt(np.mean((mean - truth) ** 2))}


def _stcar_scalar_in_r(study):
    images, coords = study.images["image"], unit_coordinates(study.domain)
    return in_r("STCAR", "stcar_scalar", images=images, coords=coords, **study.table[["outcome"]])


def _stcar_image_in_r(study):
    cosines = fft.dct(np.eye(40), norm="ortho", axis=0)[:8].T
    return in_r(
        "STCAR",
        "stcar_image",
        images=study.images["image"],
        coords=unit_coordinates(study.domain),
        exposure=study.table["exposure"],
        controls=study.table[["control1", "control2"]],
        basis=np.kron(cosines, cosines),
    )


def _ping_case():
    case = np.load(SHARED / "reference" / "ping_scalar_on_image.npz")
    study = ir.Study({"image": case["images"]}, {"outcome": case["outcome"]})
    return study, lambda mean: {"MSE": np.mean((mean - case["truth"].ravel()) ** 2)}


def _ping_in_r(study):
    images, outcome = study.images["image"], study.table["outcome"]
    return in_r("PINGreg", "ping", images=images, outcome=outcome, side=20)


def _sblf_case():
    study, is_train = read_amygdala()
    return study.subset(is_train), lambda error: {"test MSPE": f"{float(error):.3f}"}


def _sblf_test():
    study, is_train = read_amygdala()
    return study.subset(~is_train)


def _test_error(idata, study):
    test = _sblf_test()
    return np.mean((ir.predict(idata, test)["mean"].values - test.images["outcome"]) ** 2)


def _sblf_in_r(study):
    arrays = {"coords": study.domain.coords, "sweeps": SBLF_SWEEPS}
    for name, part in (("train", study), ("test", _sblf_test())):
        arrays[f"x{name}"] = part.images["image"].reshape(len(part), -1)
        arrays[f"z{name}"] = part.images["outcome"]
    return in_r("SBLF", "sblf", **arrays)


def _lasir_case():
    study, truth = ir.simulate.lasir_cube()
    return study, lambda labels: {"NMI": normalized_mutual_info_score(truth["label"], labels)}


def _labels(idata, study):
    return labels_of(idata)


def _lasir_in_r(study):
    site = np.unique(study.table["site"], return_inverse=True)[1] + 1
    arrays = {"images": study.images["image"], "grid": unit_coordinates(study.domain), "site": site}
    return in_r("lasir", "lasir", **arrays, **study.table[["x", "z"]])


def _splines_case():
    x, y = np.meshgrid(np.linspace(-1, 1, 95), np.linspace(-1, 1, 79), indexing="ij")
    study, truth = ir.simulate.splines_brain_slice(50, mask=np.hypot(x / 0.92, y / 0.84) <= 1)
    return study, lambda maps: {"MSE": np.mean((maps - truth["coef"].values) ** 2)}


def _mesh(study):
    return mesh_from_points(study.domain.coords, 49)


def _maps(idata, study):
    return ir.maps(idata)["mean"].values


def _splines_in_r(study):
    vertices, triangles = _mesh(study)
    return in_r(
        "FDAimage",
        "splines",
        images=study.images["image"],
        design=np.c_[np.ones(len(study)), study.table[["x1", "x2"]]],
        coords=study.domain.coords,
        vertices=vertices,
        triangles=triangles + 1,
    )


def _stroke_case():
    study = cohorts.stroke()
    held_out = cohorts.stroke_folds(study) == 0
    train, test = study.subset(~held_out), study.subset(held_out)
    return (train, test), lambda mean: {"R²": r2_score(test.table["nihss"], mean)}


def _predict_stroke(model, studies):
    answer = ours(model, studies[0], estimate=lambda idata, _: ir.predict(idata, studies[1]))
    return answer._replace(estimate=answer.estimate["mean"].values)


def _space_net(studies):
    from nibabel import Nifti1Image
    from nilearn.decoding import SpaceNetRegressor
    from nilearn.masking import unmask

    domain = studies[0].domain
    mask = Nifti1Image(domain.mask.astype(np.uint8), domain.affine)
    train, test = (unmask(study.images["lesion"], mask) for study in studies)
    model = SpaceNetRegressor(mask=mask, verbose=0)
    seconds = processor_timed(model.fit, train, studies[0].table["nihss"].to_numpy(float))[1]
    return Answer(model.predict(test), seconds)


def _emotion_case():
    return cohorts.emotion(), lambda found: {"discoveries": int(found.sum())}


def _discoveries(idata, study):
    return group(idata, "maps")["q_value"].values[-1] <= 0.05


def _permuted_ols(study):
    from nilearn.mass_univariate import permuted_ols

    success, images = study.table[[SUCCESS]].to_numpy(float), study.images["contrast"]
    found, seconds = processor_timed(permuted_ols, success, images, random_state=0)
    return Answer(found["logp_max_t"] >= -np.log10(0.05), seconds)


if __name__ == "__main__":
    main([stcar_scalar, stcar_image, ping, sblf, lasir, splines, stroke, emotion])
