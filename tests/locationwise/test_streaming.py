"""Studies of many people, whose images stay on a disk."""

import pickle
import tracemalloc
from functools import partial

import dask.array
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
import zarr
from distributed import Client
from scipy import ndimage

import imagereg as ir
from imagereg.data.formula.variation import membership
from imagereg.data.images import blocks
from imagereg.data.images.blocks import Images
from imagereg.locationwise import summary
from imagereg.locationwise.bundles import read_scores
from imagereg.locationwise.familywise import joint_resamplers
from imagereg.locationwise.large_sample import Flipper, resampler_for
from imagereg.locationwise.local_fit import Reader
from imagereg.locationwise.resampling import Resampler
from imagereg.locationwise.sample import MANY_PEOPLE, Sample
from imagereg.results.container import group, json_attr
from imagereg.runtime.compiling import product
from imagereg.runtime.devices import precision
from imagereg.workflow import validation
from tests.kit.compilation import assert_lowers_for_cuda
from tests.kit.groups import visits_of

RNG, PEOPLE, SHAPE = np.random.default_rng(0), MANY_PEOPLE + 100, (8, 12)
TABLE = pd.DataFrame({"x": RNG.normal(size=PEOPLE), "site": RNG.choice(list("abcdefgh"), PEOPLE)})
TABLE.loc[:9, "x"] = np.nan
NOISE = ndimage.gaussian_filter(RNG.normal(size=(PEOPLE, *SHAPE)), (0, 1, 1), mode="wrap")
VALUES = NOISE + 0.1 * RNG.normal(size=(8, *SHAPE))[pd.factorize(TABLE["site"])[0]]
VALUES[:, :3, :3] += 0.05 * TABLE["x"].fillna(0).to_numpy()[:, None, None]
VALUES[:, 7, 0], VALUES[100:400, 7, 5] = 3, np.nan
VALUES = VALUES.astype(np.float32)
MODEL = ir.MassUnivariate("y ~ x + (1 | site)")
QUICK = {"progress": False, "num_samples": 10}


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(blocks, "SLAB_ENTRIES", 32 * PEOPLE)


@pytest.fixture(scope="module")
def in_memory():
    return MODEL.fit(ir.Study({"y": VALUES}, TABLE), **QUICK)


def mapped(folder, values=VALUES):
    np.save(folder / "y.npy", values)
    return np.load(folder / "y.npy", mmap_mode="r")


def assert_same(found, expected):
    for name, values in ir.maps(expected).items():
        np.testing.assert_allclose(ir.maps(found)[name], values, 1e-5, 1e-6, err_msg=name)
    assert json_attr(found, "details") == json_attr(expected, "details")


@pytest.mark.parametrize("kind", ["map", "fortran", "zarr", "dask"])
def test_a_fit_from_outside_memory_is_the_same_and_reads_in_blocks(
    kind, tmp_path, in_memory, monkeypatch
):
    values = {
        "map": lambda: mapped(tmp_path),
        "fortran": lambda: mapped(tmp_path, np.asfortranarray(VALUES)),
        "zarr": lambda: zarr.create_array(tmp_path / "y", data=VALUES, chunks=(500, 2, 12)),
        "dask": lambda: dask.array.from_array(VALUES, (500, 2, 12)),
    }[kind]()
    monkeypatch.setattr(Images, "__array__", lambda *_, **__: pytest.fail("read whole"))
    idata = MODEL.fit(ir.Study({"y": values}, TABLE), **QUICK)
    assert_same(idata, in_memory)
    assert_same(ir.contrast(idata, "2 * x"), ir.contrast(in_memory, "2 * x"))
    own, other = (group(fit, "observed_data")["outcome"][5:9, 3] for fit in (idata, in_memory))
    assert own.equals(other)


def test_dask_workers_give_the_same_fit_and_a_lost_one_costs_nothing(tmp_path, in_memory):
    with Client(
        n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None
    ) as client:
        victim = client.cluster.workers[0]

        submit, calls = client.submit, []

        def submit_and_lose(*arguments, **options):
            calls.append(future := submit(*arguments, **options))
            if len(calls) == 9:
                client.sync(victim.close, executor_wait=False)
            return future

        client.submit = submit_and_lose
        assert_same(
            MODEL.fit(ir.Study({"y": mapped(tmp_path)}, TABLE), client=client, **QUICK), in_memory
        )
        assert len(calls) > 9 and len(client.scheduler_info()["workers"]) == 1


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + site", {}),
        ("y ~ x + (1 + x | site) + (1 | batch)", {}),
        ("y ~ x + (1 | site / person)", {"sigma": "site"}),
        ("y ~ x", {"variances": "known"}),
    ],
)
def test_a_named_device_takes_the_blocks_in_double_precision(formula, options):
    # Single precision would lose this noise beside its mean.
    values = 1e6 + VALUES[:, :4, :8].astype(float)
    values[100:400, 0, 0] = np.nan
    table = TABLE.assign(batch=np.arange(PEOPLE) % 5, person=TABLE.groupby("site").cumcount() // 2)
    study = ir.Study({"y": values, "known": 0.02 + NOISE[:, 4:, :8] ** 2 / 4}, table)
    regression = ir.MassUnivariate(formula, **options)._prepare(study)

    def run():
        found = summary.Summary(Sample.of(regression), np.arange(2), "robust", examples=True)
        scores = [own for bundled in found.scores() for own in bundled]
        return [*found.maps, found.variance], [*scores, found.examples(True).images]

    doubles, singles = run()
    with jax.default_device(jax.devices()[0]), precision("float32"):
        own_doubles, own_singles = run()
    np.testing.assert_allclose(np.vstack(own_doubles), np.vstack(doubles), 1e-5)
    for own, expected in zip(own_singles, singles, strict=True):
        np.testing.assert_allclose(own, expected, 1e-4, 1e-5)


def test_a_sparse_product_lowers_for_cuda():
    members = membership(np.arange(30) % 4)
    assert_lowers_for_cuda(partial(product, members), np.ones((30, 2), np.float32))


def test_the_steps_with_gaps_and_visits_stay_on_a_named_device():
    people = np.arange(PEOPLE) // 2
    sample = Sample(np.ones((PEOPLE, 1)), VALUES[:, 7, 4:6], variation=visits_of(people))
    with jax.default_device(jax.devices()[0]), precision("float64"):
        fits = list(sample.fits(placed=True))
        arrays = [(fit.residuals, fit.rows.basis, *fit.solution.overlaps) for fit in fits]
    assert [fit.present is None for fit in fits] == [True, False]
    assert all(isinstance(own, jax.Array) for own in jax.tree.leaves(arrays))


def test_a_named_device_reaches_the_threads_of_a_pass():
    sample, kinds = unequal(skewed=False), []
    reader = Reader(
        lambda _, fit: isinstance(fit.residuals, jax.Array), lambda _, k: kinds.append(k)
    )
    sample.read(reader)
    with jax.default_device(jax.devices()[0]):
        sample.read(reader)
    assert kinds == [False] * 3 + [True] * 3


def test_a_saved_result_points_to_its_images(tmp_path, in_memory):
    idata = MODEL.fit(ir.Study({"y": mapped(tmp_path)[::-1]}, TABLE[::-1]), **QUICK)
    path = ir.save(idata, tmp_path / "fit.nc")
    assert path.stat().st_size < VALUES.nbytes and idata.attrs["imagereg_format"] == 2
    expected = ir.joint_test(in_memory, "x")["statistic"]
    np.testing.assert_allclose(ir.joint_test(ir.load(path), "x")["statistic"], expected, 0.02)

    (tmp_path / "y.npy").rename(moved := tmp_path / "moved.npy")
    assert ir.maps(ir.load(path)).equals(ir.maps(idata))
    assert "Methods" in ir.report(ir.load(ir.save(ir.load(path), path))).html
    with pytest.raises(ir.InputError, match=r"y\.npy is gone"):
        ir.joint_test(ir.load(path), "x")
    found = ir.joint_test(ir.load(path, store=moved), "x")["statistic"]
    np.testing.assert_allclose(found, expected, 0.02)
    mapped(tmp_path, VALUES[::-1])
    with pytest.raises(ir.InputError, match="now holds others"):
        ir.joint_test(ir.load(path), "x")


def test_unread_images_act_as_an_array(tmp_path):
    study, rows = ir.Study({"y": mapped(tmp_path)}, TABLE), [7, 3, 500]
    images, flat = study.subset(rows).images["y"], VALUES.reshape(PEOPLE, -1)[rows]
    for key in (1, (1, 2), [2, 0], (..., 4), (slice(1, 3), [5, 1]), flat > 0, (None, 0)):
        np.testing.assert_array_equal(images[key], flat[key])
    np.testing.assert_array_equal(2 * images - images.mean(axis=0), 2 * flat - flat.mean(axis=0))
    sent = pickle.dumps(study.images["y"])
    assert len(sent) < VALUES.nbytes / 10
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(pickle.loads(sent)))[rows], flat)


def test_a_few_locations_of_a_map_in_fortran_order_are_read_alone(tmp_path):
    flat = VALUES.reshape(PEOPLE, -1)
    images = Images(mapped(tmp_path, np.asfortranarray(flat)))
    tracemalloc.start()
    found = images.at(np.array([3, 50]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, flat[:, [3, 50]])
    assert peak < flat.nbytes / 4


def unequal(skewed):
    rng = np.random.default_rng(1)
    patient = np.arange(PEOPLE) < PEOPLE // (20 if skewed else 3)
    noise = NOISE.reshape(PEOPLE, -1) * (1 + patient)[:, None]
    values = 1.0 * (rng.random(noise.shape) < 0.01) if skewed else noise
    return Sample(np.c_[np.ones(PEOPLE), patient], values)


def test_bundles_have_the_sandwich_and_the_null_maps_of_the_people():
    sample, contrast = unequal(skewed=False), np.array([0.0, 1])
    scores = next(read_scores(sample, contrast[None], 512))
    exact = [sm.OLS(y, sample.design).fit(cov_type="HC2").bse[1] for y in sample.images[:].T]
    assert np.mean(np.linalg.norm(scores.scores, axis=0) * scores.sd / exact) == pytest.approx(
        1, 0.03
    )

    def extremes(resampler):
        maps = resampler.maps(resampler.schemes(999)[-1])
        largest = np.concatenate([np.abs(own.correlation).max(axis=0) for own in maps])
        return largest[0], np.quantile(largest[1:], 0.9)

    flipper = resampler_for(sample, contrast, "robust")
    assert isinstance(flipper, Flipper)
    by_people, by_bundles = extremes(Resampler(sample, contrast, "robust")), extremes(flipper)
    assert by_bundles[0] == pytest.approx(by_people[0], 1e-3)
    assert by_bundles[1] == pytest.approx(by_people[1], 0.05)


def test_rare_lesions_in_a_small_group_are_resampled_by_people():
    assert isinstance(resampler_for(unequal(skewed=True), np.array([0.0, 1]), "robust"), Resampler)


@pytest.mark.parametrize("errors", ["classical", "robust"])
def test_a_familywise_joint_test_of_many_people_is_that_of_simulated_f(errors):
    rng, codes = np.random.default_rng(2), np.arange(PEOPLE) % 7 // 3
    sd = np.array([1, 1, 1 + (errors == "robust")])[codes, None]
    values = sd * rng.normal(size=(PEOPLE, 96)) + np.outer(codes == 1, np.linspace(0, 0.2, 96))
    study = ir.Study({"y": values}, {"group": np.array(list("abc"))[codes]})
    idata = ir.MassUnivariate("y ~ group", errors=errors).fit(study, **QUICK)
    found = ir.joint_test(idata, "group", fwer=0.05, resamples=1999)
    # The locations are independent, so Šidák's correction is exact.
    expected = 1 - (1 - found["p_value"]) ** 96
    assert ((expected > 0.01) & (expected < 0.5)).sum() > 5
    np.testing.assert_allclose(found["familywise_p_value"], expected, atol=0.06)


def test_a_joint_test_flips_bundles_unless_it_is_between_sites():
    table = TABLE.assign(trait=pd.factorize(TABLE["site"])[0], z=np.arange(PEOPLE) % 2)
    model = ir.MassUnivariate("y ~ x + z + trait + (1 | site)")
    sample = Sample.of(model._prepare(ir.Study({"y": NOISE}, table)))
    assert isinstance(joint_resamplers(sample, [1, 2], "robust")[0], Flipper)
    assert isinstance(joint_resamplers(sample, [1, 3], "robust")[0], Resampler)


def test_known_variances_are_read_in_blocks_and_pointed_to(tmp_path, monkeypatch):
    rng, table, values = np.random.default_rng(3), TABLE[:80], VALUES[:80].copy()
    variances = rng.uniform(0.01, 0.1, values.shape).astype(np.float32)
    variances[20:25, 1, 1], variances[30:33, 2, 2], values[30:33, 2, 2] = np.nan, 0, 0
    model = ir.MassUnivariate("y ~ x", variances="v")
    expected = model.fit(held := ir.Study({"y": values, "v": variances}, table), **QUICK)
    deviations = ir.deviations(expected, held.subset(slice(15, 35)))

    (folder := tmp_path / "first").mkdir()
    known = zarr.create_array(folder / "v", data=variances[::-1], chunks=(30, 2, 12))
    study = ir.Study(
        {"y": mapped(folder, values), "v": Images(known).select(np.s_[::-1])}, table, held.domain
    )
    monkeypatch.setattr(blocks, "SLAB_ENTRIES", 32 * 80)
    monkeypatch.setattr(Images, "__array__", lambda *_, **__: pytest.fail("read whole"))
    assert_same(idata := model.fit(study, **QUICK), expected)
    found = ir.deviations(idata, study.subset(slice(15, 35)))
    xr.testing.assert_allclose(found, deviations, atol=1e-4)

    path, folder = ir.save(idata, tmp_path / "fit.nc"), folder.rename(tmp_path / "moved")
    loaded = ir.load(path, store=folder / "y.npy")
    assert "variances" not in group(loaded, "constant_data")
    assert group(loaded, "observed_data")["outcome"].equals(
        group(expected, "observed_data")["outcome"]
    )
    own, other = (ir.contrast(fit, "x + Intercept") for fit in (loaded, expected))
    np.testing.assert_allclose(ir.maps(own)["sd"], ir.maps(other)["sd"], 1e-5)
    zarr.open_array(folder / "v")[:] = variances
    with pytest.raises(ir.InputError, match="v now holds others"):
        ir.joint_test(ir.load(path, store=folder / "y.npy"), "x")


def test_a_term_between_four_sites_cannot_beat_their_sixteen_flips():
    table = TABLE.assign(site=np.arange(PEOPLE) % 4).assign(trait=lambda own: own["site"] ** 1.5)
    values = NOISE + (table["trait"] + 0.1 * table["site"]).to_numpy()[:, None, None]
    idata = ir.MassUnivariate("y ~ trait + (1 | site)").fit(ir.Study({"y": values}, table), **QUICK)
    assert json_attr(idata, "details")["map_p_value"]["trait"] > 0.08


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x + (1 | site)"])
def test_folds_too_large_for_memory_get_the_same_scores(formula, tmp_path, monkeypatch):
    study = ir.Study({"y": mapped(tmp_path, VALUES[:300])}, TABLE[:300])
    expected = ir.cross_validate(ir.MassUnivariate(formula), study, 2, **QUICK)
    monkeypatch.setattr(validation, "available_memory", lambda: 0)
    monkeypatch.setattr(blocks, "SLAB_ENTRIES", 50 * 300)
    found = ir.cross_validate(ir.MassUnivariate(formula), study, 2, **QUICK)
    assert "mean" not in found
    xr.testing.assert_allclose(found, expected[list(found)], rtol=1e-5)


def test_deviations_read_in_blocks(tmp_path, in_memory, monkeypatch):
    def scored(study, idata):
        new = ir.Study(
            {"y": study.subset(slice(60)).images["y"]}, TABLE[:60].assign(site="z"), study.domain
        )
        return ir.deviations(idata, new.subset(slice(40, 60)), reference=new.subset(slice(40)))

    expected = scored(ir.Study({"y": VALUES}, TABLE), in_memory)
    monkeypatch.setattr(Images, "__array__", lambda *_, **__: pytest.fail("read whole"))
    study = ir.Study({"y": mapped(tmp_path)}, TABLE)
    xr.testing.assert_allclose(scored(study, MODEL.fit(study, **QUICK)), expected, atol=1e-4)


def test_bundles_give_the_splines_the_errors_of_the_people(monkeypatch):
    sample = unequal(skewed=False)
    study = ir.Study({"y": sample.images[:].reshape(-1, *SHAPE)}, {"x": sample.design[:, 1]})
    model = ir.PCST("y ~ x", resamples=20)
    expected = ir.maps(model.fit(study, **QUICK))
    monkeypatch.setattr(summary, "_HELD_ENTRIES", 0)
    found = ir.maps(model.fit(study, **QUICK))
    assert float(abs((found["mean"] - expected["mean"]) / expected["sd"]).mean()) < 0.1
    assert float((found["sd"] / expected["sd"]).mean()) == pytest.approx(1.03, abs=0.06)
