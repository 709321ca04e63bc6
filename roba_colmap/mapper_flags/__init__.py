"""The flags that scripts pass to the mappers of COLMAP and GLOMAP."""
