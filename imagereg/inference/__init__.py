"""Drivers and samplers that every model shares. Nothing here knows a model."""
