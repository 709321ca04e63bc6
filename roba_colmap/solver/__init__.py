"""Arrays in, arrays out. Nothing here knows COLMAP or imports a sibling package."""
