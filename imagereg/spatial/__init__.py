"""Domains, graphs and bases. Nothing here knows a model."""
