"""PING: the paper's tables, the variational fit beside Gibbs, and whole brains."""

import json
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import imagereg as ir
from benchmarks import cohorts, real
from benchmarks.common import SHARED, alone, main, memory_gb, print_table, processor_timed, timed
from imagereg.components.noise.covariance import fit_full_noise
from imagereg.simulate import ping as designs
from imagereg.simulate.simulation import smooth_noise, truth_maps

VI = {"method": "vi"}
PAPER = partial(ir.PING, noise="sampled", errors="classical")
# The paper's total MSE, at each noise level and number of components.
TABLE_1 = {
    0.09: {1: 2.2e-3, 3: 3.08e-2, 5: 2.3e-3},
    0.017: {1: 9.63e-4, 3: 1.207e-3, 5: 4.19e-4},
    0.009: {1: 7.58e-4, 3: 3.79e-4, 5: 2.25e-4},
}
TABLE_2 = {
    0.57: {1: 3.69e-3, 3: 1.14e-3, 5: 9.7e-4},
    0.11: {1: 9.71e-4, 3: 2.56e-4, 5: 2.04e-4},
    0.06: {1: 5.36e-4, 3: 1.36e-4, 5: 1.06e-4},
}
TABLE_3 = {
    1.5: {1: 3.01e-2, 3: 6.2e-3, 5: 8.8e-3},
    1.0: {1: 2.56e-2, 3: 3.3e-3, 5: 4.9e-3},
    0.1: {1: 2.09e-2, 3: 3.1e-4, 5: 5e-4},
}
TABLE_4 = {1.5: {8: 1.303e-3}, 1.0: {8: 6.8e-4}, 0.1: {8: 2.62e-5}}


def accuracy(idata, truth):
    """The paper's measures, over the last maps, which leaves out the intercept."""
    summary = ir.maps(idata).isel(term=slice(-len(truth), None))
    mean, lower, upper = (summary[name].values for name in ("mean", "lower", "upper"))
    flagged, found = (lower > 0) | (upper < 0), summary["q_value"].values <= 0.05
    covered = (lower <= truth) & (truth <= upper)
    return {
        "MSE": np.mean((mean - truth) ** 2),
        "MSE at 0": np.mean(mean[truth == 0] ** 2),
        "true positives": flagged[truth != 0].mean(),
        "false positives": flagged[truth == 0].mean(),
        "coverage": covered.mean(),
        "where active": covered[truth != 0].mean(),
        "FDP at 5%": found[truth == 0].sum() / max(found.sum(), 1),
        "converged": float(idata.attrs["converged"]),
    }


def one_chain(warmup, samples):
    return {"num_chains": 1, "num_warmup": warmup, "num_samples": samples}


def table1(replicates):
    """Image-on-scalar, under the paper's model."""
    model, chain = partial(PAPER, "image ~ time", padding=4), one_chain(20, 30)
    _table(TABLE_1, designs.ping_image_on_scalar, "noise_variance", model, chain, replicates)


def table2(replicates):
    """Image-on-image, under the paper's model."""
    model, chain = partial(PAPER, "outcome ~ image"), one_chain(60, 60)
    _table(TABLE_2, designs.ping_image_on_image, "noise_variance", model, chain, replicates)


def table3(replicates):
    """Scalar-on-image, by one short chain."""
    model, chain = partial(ir.PING, "outcome ~ image"), one_chain(200, 200)
    _table(TABLE_3, designs.ping_scalar_on_image, "noise_sd", model, chain, replicates)


def table4(replicates):
    """The same with eight components, low-rank as in the paper and then spectral."""
    for knots in (100, None):
        model, chain = partial(ir.PING, "outcome ~ image", knots=knots), one_chain(300, 300)
        _table(TABLE_4, designs.ping_scalar_on_image, "noise_sd", model, chain, replicates)


def _table(paper, design, noise, model, options, replicates):
    def rows():
        for level, published in paper.items():
            for components, theirs in published.items():
                draws = (design(seed=seed, **{noise: level}) for seed in range(replicates))
                scores = _mean_accuracy(model(components=components), draws, options)
                yield {noise: level, "q": components, "paper's MSE": theirs} | scores

    print_table(rows())


def _mean_accuracy(model, simulations, options):
    scores = []
    for study, truth in simulations:
        slopes = truth["coef"].drop_sel(term="Intercept", errors="ignore").values
        scores.append(accuracy(model.fit(study, progress=False, **options), slopes))
    return pd.DataFrame(scores).mean().to_dict()


def reference(replicates):
    """The variational fit and one chain, on the two reference files."""

    def read(kind, covariate):
        file = np.load(SHARED / "reference" / f"ping_{kind}.npz")
        study = ir.Study({"image": file["images"]}, {covariate: file[covariate]})
        return [(study, truth_maps({"map": file["truth"].ravel()}))]

    _beside_gibbs(read("scalar_on_image", "outcome"), read("image_on_scalar", "time"))


def guide(replicates):
    """The same on new draws of those designs."""
    _beside_gibbs(
        [designs.ping_scalar_on_image(seed=seed) for seed in range(replicates)],
        [designs.ping_image_on_scalar(margin=0, seed=seed) for seed in range(replicates)],
    )


def _beside_gibbs(scalar_outcomes, image_outcomes):
    kinds = [
        (ir.PING("outcome ~ image"), scalar_outcomes, one_chain(500, 1000)),
        (ir.PING("image ~ time"), image_outcomes, one_chain(50, 150)),
    ]
    print_table(
        {"formula": model.formula, "method": method} | _mean_accuracy(model, simulations, options)
        for model, simulations, chain in kinds
        for method, options in {"vi": VI, "gibbs": chain}.items()
    )


def _pairs():
    """A predictor image, an outcome and their domain, in three cohorts."""
    grape = cohorts.points("grape", "sensitivity")
    table, fields = grape.table.reset_index(drop=True), grape.images["y"]
    one_each = table["eye_id"].isin(table.drop_duplicates("participant_id")["eye_id"])
    eyes = table[one_each].groupby("eye_id", sort=False)
    yield "grape", fields[eyes.head(1).index], fields[eyes.tail(1).index], grape.domain
    data = np.load(cohorts.DATA / "afq-lifespan" / "images.npz")
    kept = np.isfinite(data["fa"]).all(axis=0) & (data["node"] % 4 == 0)
    places = np.c_[data["node"][kept], 1000.0 * pd.factorize(data["tract"][kept])[0]]
    yield "tracts", data["fa"][:, kept], data["md"][:, kept], ir.Domain.points(places)
    myelin, thickness = cohorts.nspn("MT_projfrac+030_mean"), cohorts.nspn("thickness")
    yield "nspn", myelin.images["y"], thickness.images["y"], thickness.domain


def _explained(model, x, y, domain):
    """R² in the last 30% of the people, averaged over locations, and the fit's seconds."""
    study, train = ir.Study({"x": x, "y": y}, domain=domain), np.arange(len(x)) < int(0.7 * len(x))
    idata, seconds = processor_timed(model.fit, study.subset(train), progress=False)
    errors = ir.predict(idata, study.subset(~train))["mean"].values - y[~train]
    plain = y[train].mean(axis=0) - y[~train]
    return 1 - np.mean(np.sum(errors**2, axis=0) / np.sum(plain**2, axis=0)), seconds


def from_images(replicates):
    """One real image from another, beside a line at each location and SBLF."""

    def row(name, x, y, domain):
        shuffled, model = np.random.default_rng(0).permutation(x), ir.PING("y ~ x")
        ours, seconds = alone(_explained, model, x, y, domain)
        theirs, their_seconds = alone(_explained, ir.SBLF("y ~ x"), x, y, domain)
        return {
            "cohort": name,
            "PING": ours,
            "lines": _explained(ir.MassUnivariate("y ~ x"), x, y, domain)[0],
            "SBLF": theirs,
            "PING, shuffled": _explained(model, shuffled, y, domain)[0],
            "PING's seconds": seconds,
            "SBLF's": their_seconds,
        }

    print_table(row(*pair) for pair in _pairs())


def planted_slopes(replicates):
    """Known slopes on those predictors, shuffled, in the outcomes' own noise; and the paper's."""

    def planted(x, y, domain, seed):
        rng = np.random.default_rng(seed)
        x, unit = rng.permutation(x), y.std(axis=0) / x.std(axis=0) / len(x) ** 0.5
        distance = np.linalg.norm(domain.coords - rng.choice(domain.coords), axis=1)
        slopes = unit * (2 + 3 * (distance <= np.quantile(distance, 0.15)))
        study = ir.Study({"image": x, "outcome": y + slopes * x}, domain=domain)
        return study, truth_maps({"image": slopes})

    seeds = range(replicates)
    studies = {name: [planted(*pair, seed) for seed in seeds] for name, *pair in _pairs()}
    studies["Table 2"] = [designs.ping_image_on_image(seed=seed) for seed in seeds]

    def row(name, label, model):
        errors, covered = [], []
        for study, truth in studies[name]:
            slopes = truth["coef"].drop_sel(term="Intercept", errors="ignore").values
            own = ir.maps(model.fit(study, progress=False)).drop_sel(term="Intercept")
            errors.append((own["mean"].values - slopes) ** 2)
            covered.append((own["lower"].values <= slopes) & (slopes <= own["upper"].values))
        return {"design": name, "fit": label, "MSE": np.mean(errors), "coverage": np.mean(covered)}

    formula = "outcome ~ image"
    models = {"PING": ir.PING(formula), "lines": ir.MassUnivariate(formula)}
    whole = {"dense=False": ir.PING(formula, dense=False)}
    print_table(
        row(name, *own)
        for name in studies
        for own in (models | whole if name == "Table 2" else models).items()
    )


def brain(replicates):
    """Twelve images of 91×109×91, with default options."""
    from nilearn.datasets import load_mni152_brain_mask

    template = np.asarray(load_mni152_brain_mask(resolution=2).dataobj) > 0
    domain = ir.Domain.grid(template[4:95, 4:113, :91], np.diag([2.0, 2, 2, 1]))
    rng, visits = np.random.default_rng(0), np.linspace(-1, 1, 12)
    centres = domain.coords[rng.choice(domain.size, 10)]
    slope = sum(np.exp(-np.square(domain.coords - c).sum(axis=1) / 50) for c in centres)
    noise = 0.3 * smooth_noise(rng, 12, domain, 1.5) + 0.1 * smooth_noise(rng, 12, domain, 0)
    study = ir.Study({"image": np.outer(visits, slope) + noise}, {"time": visits}, domain)
    idata, seconds = timed(ir.PING("image ~ time").fit, study, progress=False)
    print(domain, f"least squares' MSE: {np.mean((visits @ noise / (visits @ visits)) ** 2):.3g}")
    error = np.mean((ir.maps(idata)["mean"].values[1] - slope) ** 2)
    row = {"MSE": error, "converged": idata.attrs["converged"]}
    print_table([row | {"seconds": seconds, "peak GB": memory_gb()}])


def emotion(replicates):
    """A first default fit of the emotion cohort, and then nilearn's 10,000 permutations."""
    from nilearn.mass_univariate import permuted_ols

    study, term = cohorts.emotion(), "Y_Reappraisal_Success"
    idata, ours = _clocked(ir.PING(f"contrast ~ {term}").fit, study, progress=False)
    ours["peak GB"] = memory_gb()
    success = study.table[[term]].to_numpy(float)
    theirs = _clocked(permuted_ols, success, study.images["contrast"], random_state=0)[1]
    print_table([{"fit": "PING"} | ours, {"fit": "permuted OLS"} | theirs | {"peak GB": np.nan}])
    print("discoveries:", int(ir.discoveries(idata).sel(term=term).sum()))
    print(idata.attrs["details"], json.loads(idata.attrs["convergence"])["problems"])


def _clocked(function, *arguments, **options):
    (result, processor), seconds = timed(processor_timed, function, *arguments, **options)
    return result, {"seconds": seconds, "processor seconds": processor}


def null(replicates):
    """The emotion cohort's middle slice, with its covariate permuted, by the variational fit."""
    study, rows = cohorts.emotion(), []
    middle = np.argwhere(study.domain.mask)[:, 2] == 15
    for seed in range(replicates):
        permuted = np.random.default_rng(seed).permutation(study.table["Y_Reappraisal_Success"])
        images = {"contrast": study.images["contrast"][:, middle]}
        part = ir.Study(images, {"x": permuted}, study.domain.restrict(middle))
        summary = ir.maps(ir.PING("contrast ~ x").fit(part, progress=False, **VI)).sel(term="x")
        flagged = float(((summary["lower"] > 0) | (summary["upper"] < 0)).mean())
        found = int((summary["q_value"] <= 0.05).sum())
        rows.append({"seed": seed, "intervals without 0": flagged, "discoveries": found})
    print_table(rows)


def held_noise(replicates):
    """The error of a blob's height in other subjects, over what each form of the noise claims."""

    def ratios(images, domain, number, seed):
        fitted, others = np.split(np.random.default_rng(seed).permutation(images), [number])
        sd, ones = fitted.std(axis=0, ddof=1), np.ones(domain.size)
        sd = np.maximum(sd, 0.2 * sd.mean())
        residuals = (fitted - fitted.mean(axis=0)) / sd
        noise = fit_full_noise(residuals, number - 1, domain, constant=ones, gain=ones)
        root, factors = noise.local.whitener.matrix().toarray(), noise.factors
        local = np.linalg.inv(root.T @ root)
        patterns = factors.patterns.T * factors.variances @ factors.patterns
        broad = noise.directions.T * noise.variances @ noise.directions
        squares = cdist(domain.coords, domain.coords, "sqeuclidean")
        squares = squares[::13] / np.median(np.sort(squares)[:, 1])
        blobs = np.exp(-squares / (2 * np.array([1, 2, 4, 8])[:, None, None] ** 2))
        for held in (np.diag(factors.sd**2) + patterns, local + patterns, local + broad):
            weights = blobs @ np.linalg.inv(held)
            actual = (weights @ (others / sd).T).var(axis=-1, ddof=1)
            yield np.sqrt(np.mean(actual / np.vecdot(weights, blobs), axis=1))

    def rows():
        for name in ("nspn thickness", "fcon1000", "tracts", "stroke", "caudate"):
            images, _, domain, number = real.cohort(name)
            found = np.mean([[*ratios(images, domain, number, s)] for s in range(replicates)], 0)
            cells = (", ".join(f"{ratio:.2f}" for ratio in form) for form in found)
            forms = ("patterns", "and local", "and broad")
            yield {"cohort": name, **dict(zip(forms, cells, strict=True))}

    print_table(rows())


if __name__ == "__main__":
    main(
        [
            table1,
            table2,
            table3,
            table4,
            reference,
            guide,
            from_images,
            planted_slopes,
            brain,
            emotion,
            null,
            held_noise,
        ],
        replicates=10,
    )
