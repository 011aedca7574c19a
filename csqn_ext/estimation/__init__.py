"""A model and its data in, terms of the curvature out. pipeline.py runs the stages in order."""
