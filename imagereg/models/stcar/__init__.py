"""ST-CAR: the soft-thresholded conditional autoregressive prior (Xu and Kang)."""
