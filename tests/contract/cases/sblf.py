import imagereg as ir
from imagereg.simulate.sblf import sblf_latent, sblf_linear
from tests.contract.case import Case


def latent():
    study, _ = sblf_latent(30, side=8, predictors=4, active=2, factors=2)
    study.table["age"] = [30, 41, 52] * 10
    return study


def linear():
    return sblf_linear(20, side=8, predictors=2).study


MODEL = ir.SBLF("outcome ~ image + age", factors=2, bandwidth=0.1)

CASES = [
    Case("sblf", MODEL, latent, {"num_warmup": 100, "num_samples": 100}),
    Case("subjectwise-linear", ir.SubjectwiseLinear("outcome ~ image"), linear),
]
