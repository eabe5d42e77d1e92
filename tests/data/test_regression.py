"""Studies, formulas and designs."""

import numpy as np
import pandas as pd
import pytest

import imagereg as ir
from imagereg.data.formula.regression import Question, prepare
from imagereg.runtime import resources

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, 24),
        "sex": ["F", "M"] * 12,
        "site": [1.0, 2, 3] * 8,
        "my score": RNG.normal(size=24),
    }
)
STUDY = ir.Study({"scan": RNG.normal(size=(24, 6)), "rest": RNG.normal(size=(24, 2, 6))}, TABLE)


def test_array_layouts():
    mask = np.array([[True, False, True], [True, True, False]])
    full = RNG.normal(size=(5, 2, 3))
    assert ir.Study({"a": full}).domain.mask.shape == (2, 3)
    study = ir.Study(
        {"a": full, "b": full[:, mask], "c": np.zeros((5, 7, 4))}, domain=ir.Domain.grid(mask)
    )
    np.testing.assert_array_equal(study.images["a"], study.images["b"])
    assert dict(study.to_xarray().sizes) == {"subject": 5, "location": 4, "c_channel": 7}
    with pytest.raises(ir.InputError, match=r"shape \(5, 9\)"):
        ir.Study({"a": np.zeros((5, 9))}, domain=study.domain)
    with pytest.raises(ir.InputError, match="5 subjects, and the table 24 rows"):
        ir.Study({"a": full}, TABLE)


def test_subset_by_booleans_positions_and_ids():
    for index in (np.arange(24) % 12 == 3, [3, 15], slice(3, None, 12), ["3", "15"]):
        part = STUDY.subset(index)
        assert part.subjects.tolist() == ["3", "15"]
        np.testing.assert_array_equal(part.images["scan"], STUDY.images["scan"][[3, 15]])
        assert part.table["age"].tolist() == TABLE["age"][[3, 15]].tolist()


@pytest.mark.parametrize(
    ("formula", "controls", "kind", "terms", "others"),
    [
        (
            "scan ~ age",
            "C(site)",
            "image-on-scalar",
            ["Intercept", "age"],
            ["C(site)[T.2]", "C(site)[T.3]"],
        ),
        ("scan ~ 0 + age:sex", None, "image-on-scalar", ["age:sex[F]", "age:sex[M]"], []),
        (
            "`my score` ~ scan + np.log(AGE)",
            "sex",
            "scalar-on-image",
            ["Intercept", "np.log(AGE)", "sex[T.M]", "scan"],
            [],
        ),
        ("scan ~ rest", None, "image-on-image", ["Intercept", "rest[0]", "rest[1]"], []),
    ],
)
def test_the_formula_decides_the_kind_and_the_terms(formula, controls, kind, terms, others):
    regression = prepare(Question(formula, controls), STUDY)
    assert regression.kind == kind
    assert list(regression.design.names + regression.predictor_names) == terms
    assert list(regression.controls.names) == others


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("scan ~ agee", "Did you mean 'age'"),
        ("age ~ scna", "Did you mean 'scan'"),
        ("scan ~ age + I(2 * age)", r"'I\(2 \* age\)' is a combination of age"),
        ("scan ~ log(`my score`)", "infinite or undefined"),
        ("age ~ scan", "These can: .*STCAR"),
        ("scan ~ rest:age", "by its name alone"),
        ("scan + rest ~ age", "one outcome"),
        ("scan ~ age +", "Cannot read the formula"),
        ("age", "outcome ~ terms"),
    ],
)
def test_bad_formulas_name_their_cause(formula, cause):
    with pytest.raises(ir.InputError, match=cause):
        ir.MassUnivariate(formula).fit(STUDY)


@pytest.mark.parametrize(
    "term",
    [
        "__import__('pathlib')",
        "I(age.real)",
        "np.load('x')",
        "I([a for a in age])",
        "{open('x')}",
        "I(age[0])",
        "I(9**9**9)",
    ],
)
def test_only_known_transforms_are_allowed(term):
    with pytest.raises(ir.InputError, match=r"not allowed|constant to a power"):
        ir.MassUnivariate(f"scan ~ {term}")


def test_new_subjects_get_the_training_knots_and_levels():
    idata = ir.MassUnivariate("scan ~ bs(age, df=4) + scale(`my score`) + C(site) + sex").fit(STUDY)
    new = ir.Study({}, TABLE.iloc[[5, 7]], STUDY.domain)
    np.testing.assert_allclose(
        ir.predict(idata, new)["mean"], ir.predict(idata, STUDY)["mean"][[5, 7]]
    )
    for column, value, cause in (
        ("sex", "m", "level 'm'.*Did you mean 'M'"),
        ("site", 4, "level 4"),
        ("age", 99, "bs"),
    ):
        with pytest.raises(ir.InputError, match=cause):
            ir.predict(idata, ir.Study({}, new.table.assign(**{column: value}), STUDY.domain))


def test_a_fit_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 100)
    with pytest.raises(
        ir.InputError, match=r"Fitting STCAR to 24 subjects.*B of memory.*voxel_size"
    ):
        ir.STCAR("age ~ scan").fit(STUDY)
