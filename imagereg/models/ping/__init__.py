"""PING: coefficient maps that are products of independent Gaussian processes."""
