"""The only code that knows COLMAP: its files, camera models and reconstruction stages."""
