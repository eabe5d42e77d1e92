import imagereg as ir
from imagereg.simulate.lasir import lasir_cube
from tests.contract.case import Case


def square():
    return lasir_cube(90, shape=(10, 10), sigma=0.5, groups=2, sites=3).study


OPTIONS = {"controls": "z", "site": "site", "restarts": 4}
GIBBS = {"method": "gibbs", "num_warmup": 50, "num_samples": 200}

CASES = [
    Case("lasir-sem", ir.LASIR("image ~ x", groups=[1, 2], **OPTIONS), square),
    Case("lasir-gibbs", ir.LASIR("image ~ x", groups=2, **OPTIONS), square, GIBBS),
    Case("kmlr", ir.KMLR("image ~ x", groups=2, **OPTIONS), square),
]
