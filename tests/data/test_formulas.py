"""Column names, transforms and operators in formulas."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imagereg as ir
from imagereg.data.formula.regression import Question, prepare

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, 36),
        "dose": RNG.uniform(1, 2, 36),
        "sex": ["F", "M"] * 18,
        "site": [1.0, 2, 3] * 12,
    }
)
STUDY = ir.Study({"scan": RNG.normal(size=(36, 4))}, TABLE)
AGE, MALE = TABLE["age"].to_numpy(), (TABLE["sex"] == "M").to_numpy()


def design(terms, study=STUDY):
    return prepare(Question(f"scan ~ {terms}"), study).design


@pytest.mark.parametrize(
    "name",
    [
        *("C", "I", "Q", "log", "scale", "np", "Treatment", "Sum", "contr", "class", "in", "None"),
        *("1", "0", ".", "Intercept", "mother's age", 'a "b"', "a+b", "µV", "m²", "年齢", "a\\b"),
    ],
)
def test_any_name_is_a_column(name):
    study = ir.Study(STUDY.images, {name: AGE, "dose": TABLE["dose"], "site": TABLE["site"]})
    terms = f"`{name}` + np.log(`{name}`) + scale(dose) + C(site, Sum) + I(log(Q({name!r}))**2)"
    found = design(terms, study)
    np.testing.assert_allclose(found.values[:, [1, 2, 6]].T, [AGE, np.log(AGE), np.log(AGE) ** 2])
    assert len(set(found.names)) == 7
    assert name in found.names[1]


@pytest.mark.parametrize("name", ["class", "lambda", "Treatment", "C", "µ"])
def test_keywords_and_functions_need_no_back_ticks(name):
    found = design(f"C({name}, Treatment(2))", ir.Study(STUDY.images, {name: TABLE["site"]}))
    np.testing.assert_array_equal(found.values[:, 1:].T, [TABLE["site"] == 1, TABLE["site"] == 3])


@pytest.mark.parametrize(
    ("term", "name", "values"),
    [
        ("age**2", "I(age ** 2)", AGE**2),
        ("age^3", "I(age ** 3)", AGE**3),
        ("I(age^2 + 1)", "I(age ^ 2 + 1)", AGE**2 + 1),
        ("age**0.5", "I(age ** 0.5)", AGE**0.5),
        ("log(age)**2", "I(log(age) ** 2)", np.log(AGE) ** 2),
    ],
)
def test_the_power_of_one_variable_is_arithmetic(term, name, values):
    found = design(f"age + {term}")
    assert found.names == ("Intercept", "age", name)
    np.testing.assert_allclose(found.values[:, 2], values)


def test_the_power_of_a_sum_is_a_crossing():
    assert design("(age + sex)**2").names == ("Intercept", "age", "sex[T.M]", "age:sex[T.M]")


def test_a_fit_saved_when_a_power_was_dropped_predicts_as_it_was_fitted():
    idata = ir.MassUnivariate("scan ~ age").fit(STUDY, num_samples=2)
    expected = ir.predict(idata, STUDY)["mean"]
    idata.attrs["options"] = idata.attrs["options"].replace("~ age", "~ age**2")
    np.testing.assert_allclose(ir.predict(idata, STUDY)["mean"], expected)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [("age - dose", r"I\(x - dose\)"), ("age + age:age", "square"), ("(age:dose)**2", "power")],
)
def test_a_part_with_no_effect_is_warned_of(terms, cause):
    with pytest.warns(ir.ImageregWarning, match=cause):
        design(terms)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "term",
    [
        *(f"{name}(age, df=4)" for name in ("bs", "cr", "cs", "cc")),
        *(f"{name}(age)" for name in ("center", "scale", "standardize", "I", "np.square")),
        *(f"{np}{name}(dose)" for np in ("", "np.") for name in ("log", "log2", "log10", "log1p")),
        *(f"{np}{name}(dose)" for np in ("", "np.") for name in ("exp", "sqrt", "abs")),
        *(f"np.{name}(dose)" for name in ("sin", "cos", "tanh")),
        *(f"C(site, {name})" for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")),
        *(f"C(site, contr.{n})" for n in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
        *("np.minimum(age, 50)", "np.maximum(age, 50)", "np.clip(age, 30, 60)", "poly(age, 2)"),
        *("np.where(sex == 'F', age, 0)", "C(age > 50)", "sex * cr(age, df=3)", "Q('age')"),
        *("cr(age, df=4, constraints='center')", "cr(age, df=3) + cc(dose, df=3)"),
        "age * sex - age:sex",
    ],
)
def test_every_transform_fits_and_predicts(term):
    idata = ir.MassUnivariate(f"scan ~ {term}").fit(STUDY, num_samples=2)
    x = design(term).values
    fitted = x @ np.linalg.lstsq(x, STUDY.images["scan"])[0]
    np.testing.assert_allclose(ir.predict(idata, STUDY.subset([3, 4]))["mean"], fitted[3:5])


def test_a_cubic_spline_spans_the_same_curves_with_and_without_an_intercept():
    beside, alone = design("cr(age, df=4)").values, design("0 + cr(age, df=4)").values
    assert beside.shape == alone.shape == (36, 4)
    assert np.linalg.matrix_rank(np.c_[beside, alone]) == 4


def test_an_interaction_is_coded_against_main_effects_in_the_controls():
    regression = prepare(Question("scan ~ age:sex", "sex + age"), STUDY)
    assert regression.design.names == ("Intercept", "age:sex[T.M]")
    np.testing.assert_allclose(regression.design.values[:, 1], AGE * MALE)
    np.testing.assert_allclose(regression.controls.values.T, [MALE, AGE])


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("C(sex, Treatment('m'))", "'F', 'M'"),
        ("C(site, Treatment(4))", "1, 2, 3"),
        ("log(sex)", "'F', 'M'"),
    ],
)
def test_a_term_that_cannot_be_evaluated_is_named(term, cause):
    with pytest.raises(ir.InputError, match=f"{re.escape(term)}.*{cause}"):
        design(f"age + {term}")


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.sampled_from(
            [*"+-*:/^()|,`'.01 2", "age", "sex", "**", "C(", "bs(", "I(", "Q(", "df=", " in ", "{"]
        ),
        max_size=7,
    )
)
def test_any_text_gives_a_design_or_an_input_error(parts):
    with suppress(ir.InputError):
        found = design("".join(parts))
        assert found.values.shape == (36, len(found.names))
