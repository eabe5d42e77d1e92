"""Folds part people, and never a person."""

import numpy as np
import pytest

import imagereg as ir
from imagereg.components.folds import fold_labels, held_out_rows

RNG = np.random.default_rng(0)
PEOPLE = RNG.permutation(np.repeat(np.arange(11), [1, 2, 3] * 3 + [4, 2]))


def test_people_are_dealt_evenly_and_whole():
    labels = fold_labels(24, 3, RNG, PEOPLE)
    for held, sizes in (
        ([np.flatnonzero(labels == k) for k in range(3)], [4, 4, 3]),
        (held_out_rows(24, 3, RNG, PEOPLE), [4, 4, 3]),
        (held_out_rows(24, 3, RNG, PEOPLE, size=3), [3, 3, 3]),
    ):
        assert [len(set(PEOPLE[rows])) for rows in held] == sizes
        assert len(set(PEOPLE[np.concatenate(held)])) == sum(sizes)
        assert all(np.isin(PEOPLE, PEOPLE[rows]).sum() == len(rows) for rows in held)


def test_a_rare_level_reaches_every_fold():
    rare = np.arange(40) < 5
    assert [rare[rows].sum() for rows in held_out_rows(40, 5, RNG, strata=rare)] == [1] * 5


def test_cross_validation_follows_the_formulas_people():
    study = ir.Study({"y": RNG.normal(size=(24, 5))}, {"who": PEOPLE, "x": RNG.normal(size=24)})
    model, quiet = ir.MassUnivariate("y ~ x + (1 | who)"), {"progress": False, "num_samples": 1}
    fold = ir.cross_validate(model, study, 3, **quiet)["fold"].values
    assert len(set(zip(PEOPLE, fold, strict=True))) == 11
    assert len(set(fold)) == 3
    with pytest.warns(ir.ImageregWarning, match="folds part rows"):
        ir.cross_validate(model, study, np.arange(24) % 3, **quiet)
