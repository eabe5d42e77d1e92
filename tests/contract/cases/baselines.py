import imagereg as ir
from tests.contract.case import Case
from tests.contract.cases.stcar import image, scalar

CASES = [
    Case("mass-univariate", ir.MassUnivariate("image ~ exposure", controls="control1"), image),
    Case("mean-image", ir.MeanImage("image ~ exposure"), image),
    Case("elastic-net", ir.ElasticNet("outcome ~ image + site"), scalar),
    Case("ridge", ir.ElasticNet("outcome ~ image", l1_ratio=0), scalar),
]
