"""Keeps the curvature on the right tensors while the user's model and optimizer change."""
