"""The base B0 of a task, from first derivatives alone."""
