"""LASIR: latent subgroups in image-on-scalar regression, and its k-means baseline."""
