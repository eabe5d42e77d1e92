import numpy as np

import imagereg as ir
from imagereg.simulate.splines import splines_brain_slice
from tests.contract.case import Case


def disc():
    mask = np.hypot(*(np.indices((24, 24)) - 11.5)) < 11.5
    return splines_brain_slice(30, mask=mask).study


CASES = [
    Case("bpst", ir.BPST("image ~ x1 + x2", triangles=12), disc),
    Case("bpst-recalibrated", ir.BPST("image ~ x1 + x2", triangles=12, band="recalibrated"), disc),
    Case("pcst", ir.PCST("image ~ x1", controls="x2"), disc),
]
