"""The models, a folder each. No model imports another."""
