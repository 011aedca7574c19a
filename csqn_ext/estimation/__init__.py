"""Curvature estimates: a model and data in, tensors out."""
