"""Arrays in, arrays out. Nothing here knows COLMAP or its files."""
