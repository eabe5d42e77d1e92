"""The papers' simulation designs. Each function returns a study and its truth."""

from imagereg.simulate.motor import motor_cohort
from imagereg.simulate.simulation import Simulation
from imagereg.simulate.stcar import stcar_image_on_scalar, stcar_scalar_on_image

__all__ = ["Simulation", "motor_cohort", "stcar_image_on_scalar", "stcar_scalar_on_image"]
