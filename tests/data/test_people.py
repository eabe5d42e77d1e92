"""`(1 | column)`, repeated IDs, and locations that gaps leave without an estimate."""

import warnings

import numpy as np
import pandas as pd
import pytest

import imagereg as ir
from imagereg.data.formula.regression import Question, prepare

RNG = np.random.default_rng(0)
WHO = RNG.permutation(np.repeat(np.arange(12), 2))
TABLE = pd.DataFrame(
    {
        "participant_id": [f"sub-{k}" for k in WHO],
        "my id": WHO + 100,
        "age": RNG.uniform(20, 80, 24),
        "sex": np.where(WHO % 2, "F", "M"),
        "score": RNG.normal(size=24),
    }
)
IMAGES = RNG.normal(size=(24, 6))
STUDY = ir.Study({"scan": IMAGES}, TABLE)


@pytest.mark.parametrize(
    ("terms", "controls", "names"),
    [
        ("age + (1 | participant_id)", None, ("Intercept", "age")),
        ("(1|participant_id) + age", None, ("Intercept", "age")),
        ("0 + age + ( 1 | `my id` ) + score", None, ("age", "score")),
        ("(1 | participant_id) - 1 + age", None, ("age",)),
        ("(1 | participant_id)", None, ("Intercept",)),
        ("0 + age", "(1 | participant_id)", ("age",)),
        ("age + (1 | participant_id)", "sex + (1 | participant_id)", ("Intercept", "age")),
    ],
)
def test_a_random_intercept_groups_rows_and_makes_no_term(terms, controls, names):
    with warnings.catch_warnings(action="error"):
        regression = prepare(Question(f"scan ~ {terms}", controls), STUDY)
    assert regression.design.names == names
    people = regression.people
    np.testing.assert_array_equal(people[:, None] == people, WHO[:, None] == WHO)
    assert sorted(set(people)) == list(range(12))
    assert {"participant_id", "my id"} & set(regression.table)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + (age | participant_id)", r"\(1 \| column\)"),
        ("age * (1 | participant_id)", r"\(1 \| column\)"),
        ("age + (1 | participant_id) + (1 | sex)", "takes one"),
        ("age + (1 | participant)", "participant_id"),
        ("age + (1 | scan)", "is an image"),
        ("sex + (1 | sex)", "too few"),
    ],
)
def test_other_random_effects_are_refused(terms, message):
    with pytest.raises(ir.InputError, match=message):
        prepare(Question(f"scan ~ {terms}"), STUDY)


@pytest.mark.parametrize(
    "model",
    [
        ir.LASIR("scan ~ age + (1 | participant_id)"),
        ir.PING("score ~ scan + (1 | participant_id)"),
        ir.ElasticNet("score ~ scan", controls="(1 | participant_id)"),
    ],
    ids=repr,
)
def test_a_model_without_repeated_measures_says_which_have_them(model):
    with pytest.raises(ir.InputError, match="STCAR, PING, BPST, PCST, MassUnivariate"):
        model.fit(STUDY)


def test_repeated_ids_warn_among_the_rows_that_are_fitted():
    with pytest.warns(ir.ImageregWarning, match=r"repeats 12 IDs.*\(1 \| participant_id\)"):
        prepare(Question("scan ~ age"), STUDY)
    first_visits = TABLE.assign(age=TABLE["age"].mask(TABLE["participant_id"].duplicated()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepare(Question("scan ~ age"), ir.Study({"scan": IMAGES}, first_visits))
        prepare(Question("scan ~ age + C(participant_id)"), STUDY)
    assert not [w for w in caught if "repeats" in str(w.message)]


def test_gaps_that_leave_no_estimate_drop_the_location():
    images = IMAGES.copy()
    images[WHO % 2 == 0, 1] = np.nan  # one sex is left
    images[np.argsort(WHO)[3:], 2] = np.nan  # as many rows as terms
    images[:5, 3] = np.nan
    question = Question("scan ~ age + sex + (1 | participant_id)")
    regression = prepare(question, ir.Study({"scan": images}, TABLE), keep_missing=True)
    assert list(regression.locations) == [0, 3, 4, 5]
    assert "Left out 2 locations where too few" in regression.notes[-1]
