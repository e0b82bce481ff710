"""The one source of the version. It is not taken from git, so that a clone without tags has it too."""

__version__ = "0.4.0"
