"""The release. It is written here, so that it is right in a wheel, from a git URL and in any clone."""

__version__ = "0.3.0"
