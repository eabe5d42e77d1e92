"""ST-CAR: the reference cases, the paper's tables, error rates, real cohorts and full size."""

import numpy as np
import pandas as pd

import imagereg as ir
from benchmarks import cohorts
from benchmarks.common import SHARED, main, memory_gb, print_table, timed
from imagereg.components.scaling import standardise
from imagereg.locationwise.whole_map import outcome_test
from imagereg.spatial.graph import local_average, neighbour_weights

ON_IMAGE = ir.STCAR("outcome ~ image")
ON_SCALAR = ir.STCAR("image ~ exposure", controls="control1 + control2")
PAPER = ir.STCAR(ON_SCALAR.formula, controls=ON_SCALAR.controls, dense=False, errors="classical")
QUICK = {"progress": False, "num_samples": 200}


def reference_case(kind):
    """The study, the model and the truth of one of the two reference files."""
    case = np.load(SHARED / "reference" / f"stcar_{kind}.npz")
    if kind == "scalar_on_image":
        model, table = ON_IMAGE, {"outcome": case["outcome"]}
    else:
        controls = dict(zip(("control1", "control2"), case["controls"].T, strict=True))
        model, table = ON_SCALAR, {"exposure": case["exposure"]} | controls
    return ir.Study({"image": case["images"]}, table), model, case["truth"].ravel()


def rates(found, truth):
    """The realised FDR and the share of active locations found, in percent."""
    return 100 * np.sum(truth[found] == 0) / max(found.sum(), 1), 100 * found[truth != 0].mean()


def scores(idata, truth):
    summary = ir.maps(idata).isel(term=-1)
    fdr, power = rates(ir.discoveries(idata, 0.1).values[-1], truth)
    covered = ((summary["lower"] <= truth) & (truth <= summary["upper"])).values
    rmse = 100 * np.sqrt(np.mean((summary["mean"].values - truth) ** 2))
    return {
        "RMSE": rmse,
        "FDR": fdr,
        "TPR": power,
        "coverage, active": 100 * covered[truth != 0].mean(),
    }


def top(idata, number):
    """The locations with the highest inclusion probability, with ties broken by effect size."""
    summary = ir.maps(idata).isel(term=-1)
    order = np.lexsort((-abs(summary["mean"].values), -summary["pip"].values))
    return order[:number]


def oracle_cut(idata, truth):
    """The paper's scalar-on-image rule: the lowest PIP cut whose true FDR is under 10%."""
    order = top(idata, len(truth))
    false_share = np.cumsum(truth[order] == 0) / np.arange(1, len(truth) + 1)
    return np.isin(
        np.arange(len(truth)), order[: np.flatnonzero(false_share < 0.1).max(initial=-1) + 1]
    )


def average(label, replicates):
    return {"case": label, "replicates": len(replicates)} | pd.DataFrame(
        replicates
    ).mean().to_dict()


def reference(replicates):
    """Every method on the two reference files."""
    rows = []
    for kind in ("scalar_on_image", "image_on_scalar"):
        study, model, truth = reference_case(kind)
        for method in model.methods:
            idata = model.fit(study, method=method, progress=False)
            rows.append(
                {"case": kind, "method": method}
                | scores(idata, truth)
                | {"converged": idata.attrs["converged"]}
            )
    print_table(rows)


def _scalar_case(label, replicates, method=None, **design):
    results = []
    for seed in range(replicates):
        study, truth = ir.simulate.stcar_scalar_on_image(seed=seed, **design)
        truth = truth["coef"].values[0]
        idata = ON_IMAGE.fit(
            study, method=method, **({"progress": False} if method == "gibbs" else QUICK)
        )
        test = ir.simulate.stcar_scalar_on_image(seed=10_000 + seed, **design | {"n": 600}).study
        error = ir.predict(idata, test)["mean"].values - test.images["image"] @ truth
        paper = dict(
            zip(
                ("FDR, paper's cut", "TPR, paper's cut"),
                rates(oracle_cut(idata, truth), truth),
                strict=True,
            )
        )
        results.append(
            scores(idata, truth)
            | paper
            | {"test MSE": np.mean(error**2) + design["noise_variance"]}
        )
    return average(label, results)


def _image_case(label, replicates, **design):
    results = []
    for seed in range(replicates):
        study, truth = ir.simulate.stcar_image_on_scalar(seed=seed, **design)
        truth, idata = truth["coef"].values[0], PAPER.fit(study, **QUICK)
        plain = ir.MassUnivariate(PAPER.formula, controls=PAPER.controls, errors="classical").fit(
            study, num_samples=1
        )
        by_bh = ir.discoveries(plain, 0.1).values[-1]
        # The paper selects as many locations as Benjamini-Hochberg does.
        cut = np.isin(np.arange(len(truth)), top(idata, by_bh.sum()))
        paper = dict(zip(("FDR, paper's cut", "TPR, paper's cut"), rates(cut, truth), strict=True))
        results.append(
            scores(idata, truth) | paper | {"TPR, least squares": rates(by_bh, truth)[1]}
        )
    return average(label, results)


def _table(case, designs, replicates):
    print_table(
        case(
            f"n {n}, p {side**2}, σ² {noise}",
            replicates,
            n=n,
            shape=(side, side),
            noise_variance=noise,
        )
        for n, side, noise in designs
    )


def table_1(replicates):
    """Scalar-on-image, cases 1 to 4."""
    _table(_scalar_case, [(600, 40, 1), (600, 30, 1), (1000, 40, 1), (600, 40, 5)], replicates)


def table_1_large(replicates):
    """Scalar-on-image, cases 5 and 6."""
    _table(_scalar_case, [(6000, 100, 5), (6000, 100, 10)], replicates)


def table_a1(replicates):
    """Image-on-scalar."""
    designs = [
        (600, 40, 5),
        (600, 30, 5),
        (1000, 40, 5),
        (600, 40, 10),
        (600, 80, 5),
        (1000, 80, 20),
    ]
    _table(_image_case, designs, replicates)


def table_a7(replicates):
    """The algorithms on a small scalar-on-image case."""
    design = {"n": 200, "shape": (20, 20), "noise_variance": 1}
    print_table(
        _scalar_case(f"{pattern}, {method}", replicates, method, pattern=pattern, **design)
        for pattern in ("disc", "triangle")
        for method in ON_IMAGE.methods
    )


def error_rates(replicates):
    """Discoveries for the reference files' truth, for random blobs, and in smooth noise."""
    fixed = reference_case("scalar_on_image")[2]

    def replicate(model, pattern, smoothness, seed):
        simulate = (
            ir.simulate.stcar_scalar_on_image
            if model is ON_IMAGE
            else ir.simulate.stcar_image_on_scalar
        )
        study, truth = simulate(
            pattern="blobs" if pattern == "blobs" else "none", smoothness=smoothness, seed=seed
        )
        if pattern == "reference" and model is ON_IMAGE:
            study.table["outcome"] += study.images["image"] @ fixed
        elif pattern == "reference":
            study.images["image"] += np.outer(study.table["exposure"], fixed)
        idata = model.fit(study, **QUICK)
        truth = truth["coef"].values[0] if pattern == "blobs" else fixed
        return scores(idata, truth) | {"converged": idata.attrs["converged"]}

    print_table(
        average(
            f"{model.formula}, {pattern}, blur {blur}",
            [replicate(model, pattern, blur, seed) for seed in range(replicates)],
        )
        for pattern, blur in (("reference", 0), ("blobs", 0), ("blobs", 1.5))
        for model in (ON_IMAGE, PAPER)
    )


def permuted(replicates):
    """How many fits to real images make a discovery when the variable is shuffled."""
    success = "Y_Reappraisal_Success"
    print_table(
        [
            _shuffled(
                cohorts.caudate,
                ir.STCAR("thickness ~ age", controls="sex"),
                "age",
                replicates,
            ),
            _shuffled(
                lambda: cohorts.emotion(voxel_size=10),
                ir.STCAR(f"contrast ~ {success}"),
                success,
                replicates,
            ),
            _shuffled(cohorts.stroke, ir.STCAR("nihss ~ lesion"), "nihss", replicates),
        ]
    )


def _shuffled(load, model, column, replicates):
    study, rng, passed, found = load(), np.random.default_rng(0), 0, 0
    known, average = study.table[column].notna(), None
    for _ in range(replicates):
        study.table.loc[known, column] = rng.permutation(study.table.loc[known, column].to_numpy())
        regression = model._prepare(study)
        if regression.kind == "scalar-on-image":
            # A fit that fails its own permutation test can discover nothing, so it is not run.
            data = standardise(regression)
            average = (
                local_average(neighbour_weights(regression.domain)) if average is None else average
            )
            if outcome_test(data.outcome, data.scalars, data.images, average).gate > 0.05:
                continue
        passed += 1
        found += ir.discoveries(model.fit(study, progress=False, num_samples=200)).values[-1].any()
    return {
        "formula": model.formula,
        "permutations": replicates,
        "fitted": passed,
        "with a discovery": found,
    }


def _full_size(model, simulate, **design):
    """The paper's real size: n 1,861, and a box of 47,952 voxels for its 47,636."""
    study, truth = simulate(1861, shape=(36, 36, 37), pattern="blobs", **design)
    idata, seconds = timed(model.fit, study, progress=False)
    cost = {"seconds": seconds, "peak GB": memory_gb()}
    print_table([cost | scores(idata, truth["coef"].values[0])])


def full_scalar(replicates):
    """Scalar-on-image at the paper's real size. Run it alone, for its peak memory."""
    _full_size(ON_IMAGE, ir.simulate.stcar_scalar_on_image)


def full_image(replicates):
    """Image-on-scalar at the paper's real size. Run it alone, for its peak memory."""
    _full_size(ON_SCALAR, ir.simulate.stcar_image_on_scalar)


if __name__ == "__main__":
    parts = [reference, table_1, table_1_large, table_a1, table_a7, error_rates, permuted]
    main([*parts, full_scalar, full_image])
