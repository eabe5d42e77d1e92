"""Fits at each location, the `Summary` that they give, and the tests that rest on them."""
