"""Bytes on disk: databases, models, image lists, and replacing the files of a folder."""
