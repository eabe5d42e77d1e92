import imagereg as ir
from tests.contract.case import Case


def scalar(binary=False):
    study, _ = ir.simulate.stcar_scalar_on_image(80, shape=(8, 8), pattern="disc", binary=binary)
    study.table["site"] = ["a", "b"] * 40
    return study


def image():
    return ir.simulate.stcar_image_on_scalar(
        60, shape=(8, 8), pattern="disc", noise_variance=1
    ).study


ON_IMAGE = ir.STCAR("outcome ~ image + site")
ON_SCALAR = ir.STCAR("image ~ exposure + control1", controls="control2")
GIBBS = {"method": "gibbs", "num_warmup": 200, "num_samples": 300}

CASES = [
    Case("stcar-scalar-ep", ON_IMAGE, scalar),
    Case("stcar-scalar-gibbs", ON_IMAGE, scalar, GIBBS),
    Case("stcar-image-ssvi", ON_SCALAR, image, {"method": "ssvi"}),
    Case("stcar-image-gibbs", ON_SCALAR, image, GIBBS),
]
