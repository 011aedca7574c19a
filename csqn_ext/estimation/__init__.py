"""Estimates one task's terms of the curvature from a model and its data."""
