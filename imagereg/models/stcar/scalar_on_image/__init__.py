"""A scalar outcome, predicted from images: what ST-CAR needs for this regression alone."""
