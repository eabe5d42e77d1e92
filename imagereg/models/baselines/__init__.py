"""Simple methods to compare the others with."""
