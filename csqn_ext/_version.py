"""The version, which changes with each release. docs/formats.md lists what each one writes."""

__version__ = "0.5.0"
