"""Formulas, and the designs that they give when applied to a study."""
