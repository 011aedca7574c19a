"""The errors that the command line prints without a traceback."""


class BenchError(Exception):
    """Something the user can put right. The message says what and how."""
