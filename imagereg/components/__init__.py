"""The parts that models are built from: priors, families, noise, scaling and Gaussian algebra."""
