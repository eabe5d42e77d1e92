"""False discoveries and power under unequal variances, repeated visits and gaps.

python -m benchmarks.evidence [PART ...] [--replicates 100]

PING gets a fifth of the replicates, and one short chain.
"""

import numpy as np
import pandas as pd
from scipy import ndimage

import imagereg as ir
from benchmarks.cohorts import DATA
from benchmarks.common import main, print_table

MODELS = ("MassUnivariate", "STCAR", "BPST", "PCST", "LASIR", "KMLR", "PING")
_LENGTHS = {
    "PING": {"num_chains": 1, "num_warmup": 50, "num_samples": 100},
    "STCAR": {"num_samples": 200},  # its discoveries need its intervals
}


def unequal_groups(replicates, models=MODELS):
    """No effect, 20 against 100, and twice the spread in one group: the fits with a finding."""
    patient = np.repeat([1.0, 0.0], [20, 100])

    def studies(spread):
        def draw(rng):
            images = _smooth_noise(rng, len(patient)) * spread[:, None, None]
            return ir.Study({"y": images}, {"x": patient})

        return draw

    cases = {
        "small group varies more": studies(1 + patient),
        "large group varies more": studies(2 - patient),
    }
    print_table(_false_alarms(name, cases, replicates) for name in models)


def lesions(replicates, models=MODELS):
    """A slice of 120 real lesion maps, and an unrelated log-normal covariate."""
    files = {"y": "NIfTI/*_lesion.nii.gz"}
    cohort = ir.load_study(DATA / "stroke/participants.tsv", files, voxel_size=3, min_nonzero=100)
    height = np.argwhere(cohort.domain.mask)[:, 2]
    fullest = np.bincount(height).argmax()
    plane, domain = cohort.images["y"][:, height == fullest], cohort.domain.mask[..., fullest]

    def draw(rng):
        images = plane[rng.choice(len(plane), 120, replace=False)]
        return ir.Study({"y": images}, {"x": rng.lognormal(size=120)}, ir.Domain.grid(domain))

    print_table(_false_alarms(name, {"lesions": draw}, replicates) for name in models)


def power(replicates, models=MODELS):
    """Equal variances at n = 80: the share of a disc of effects that each kind of errors finds."""
    disc = np.hypot(*(np.indices((24, 24)) - 11.5)) < 4.5

    def row(name):
        found = {"classical": [], "robust": []}
        for seed in range(_seeds(name, replicates)):
            rng = np.random.default_rng(seed)
            x = rng.normal(size=80)
            images = 0.35 * x[:, None, None] * disc + _smooth_noise(rng, 80)
            for errors, shares in found.items():
                hits = _found(name, "y ~ x", ir.Study({"y": images}, {"x": x}), errors=errors)
                shares.append(hits[disc.ravel()].mean())
        shares = {errors: np.mean(own) for errors, own in found.items()}
        kept = shares["robust"] / shares["classical"]
        return {"model": name, "fits": seed + 1, **shares, "kept": kept}

    print_table(map(row, models))


def visits(replicates, models=("MassUnivariate", "STCAR", "PING")):
    """All dlbs scans with their gaps, and a random trait of the person: the fits that find it."""
    study = _dlbs()
    people = pd.factorize(study.table["participant_id"])[0]

    def row(name):
        shares, seeds = {}, range(_seeds(name, replicates))
        for label, term in (("rows as people", ""), ("random map", " + (1 | participant_id)")):
            hits = []
            for seed in seeds:
                study.table["x"] = np.random.default_rng(seed).normal(size=people.max() + 1)[people]
                hits.append(_found(name, f"area ~ x{term}", study, controls="age + sex").any())
            shares[label] = np.mean(hits)
        return {"model": name, "scans": len(study), "fits": len(seeds), **shares}

    print_table(map(row, models))


def mixed_model(replicates):
    """The age effect in dlbs at five slices, less statsmodels', in units of its standard error."""
    import statsmodels.formula.api as smf

    study, formula = _dlbs(), "area ~ age + sex + (1 | participant_id)"
    classical, robust = (
        ir.maps(ir.MassUnivariate(formula, errors=errors).fit(study)).sel(term="age")
        for errors in ("classical", "robust")
    )

    def row(position):
        own, location = classical.isel(location=position), int(classical["location"][position])
        table = study.table.assign(area=study.images["area"][:, location].astype(float))
        table = table.dropna(subset=["area", "age", "sex"])
        fit = smf.mixedlm("area ~ age + sex", table, groups=table["participant_id"]).fit()
        mean, error = fit.params["age"], fit.bse["age"]
        return {
            "slice": study.domain.location_names[location],
            "scans": int(own["count"]),
            "mean": (float(own["mean"]) - mean) / error,
            "classical error": float(own["sd"]) / error - 1,
            "robust error": float(robust["sd"][position]) / error - 1,
        }

    print_table(map(row, np.linspace(0, classical.sizes["location"] - 1, 5).astype(int)))


def _dlbs():
    folder = DATA / "dlbs"
    return ir.load_study(
        folder / "participants.tsv", {"area": folder / "area.tsv"}, min_coverage=0.5
    )


def _smooth_noise(rng, number):
    field = ndimage.gaussian_filter(rng.normal(size=(number, 24, 24)), (0, 1.5, 1.5), mode="wrap")
    return field / field.std()


def _seeds(name, replicates):
    return max(replicates // 5, 1) if name == "PING" else replicates


def _found(name, formula, study, **options):
    """Over location: whether `x` is discovered at FDR 0.05, in any group."""
    model = getattr(ir, name)(formula, **options)
    idata = model.fit(study, progress=False, **_LENGTHS.get(name, {"num_samples": 2}))
    found = ir.discoveries(idata).sel(term="x").values
    return found.reshape(-1, found.shape[-1]).any(axis=0)


def _false_alarms(name, cases, replicates):
    seeds = range(_seeds(name, replicates))
    row = {"model": name, "fits": len(seeds)}
    for label, draw in cases.items():
        studies = (draw(np.random.default_rng(seed)) for seed in seeds)
        row[label] = np.mean([_found(name, "y ~ x", study).any() for study in studies])
    return row


if __name__ == "__main__":
    main([unequal_groups, lesions, power, visits, mixed_model], replicates=100)
