"""The low-rank term of a task, from random probes and their products."""
