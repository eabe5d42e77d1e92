"""An image outcome, regressed on scalars: what ST-CAR needs for this regression alone."""
