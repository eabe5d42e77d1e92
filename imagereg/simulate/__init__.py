"""The papers' simulation designs. Each function returns a study and its truth."""

from imagereg.simulate.lasir import lasir_brain, lasir_cube
from imagereg.simulate.motor import motor_cohort
from imagereg.simulate.ping import ping_image_on_image, ping_image_on_scalar, ping_scalar_on_image
from imagereg.simulate.sblf import sblf_latent, sblf_linear, sblf_parcels, sblf_voxelwise
from imagereg.simulate.simulation import Simulation
from imagereg.simulate.splines import splines_brain_slice, splines_horseshoe
from imagereg.simulate.stcar import stcar_image_on_scalar, stcar_scalar_on_image

__all__ = [
    "Simulation",
    "lasir_brain",
    "lasir_cube",
    "motor_cohort",
    "ping_image_on_image",
    "ping_image_on_scalar",
    "ping_scalar_on_image",
    "sblf_latent",
    "sblf_linear",
    "sblf_parcels",
    "sblf_voxelwise",
    "splines_brain_slice",
    "splines_horseshoe",
    "stcar_image_on_scalar",
    "stcar_scalar_on_image",
]
