"""ITK's MetaImage. Its header is a few lines of text, and the only well-kept library for it is ITK itself."""

from .header import data_files_of
from .reader import read
from .writer import write

__all__ = ["data_files_of", "read", "write"]
