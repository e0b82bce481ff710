"""ITK's MetaImage. Its header is a few lines of text, and the only well-kept library for it is ITK itself."""

from .metaimage_header import data_files_of
from .metaimage_reader import read
from .metaimage_writer import write

__all__ = ["data_files_of", "read", "write"]
