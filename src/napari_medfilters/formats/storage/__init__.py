"""Bytes on the disk: folders, zips, gzip, size limits and atomic writing. Nothing here knows of images."""
