"""The stored forms of a `CSQNOptimizer`. docs/formats.md describes them."""
