"""The command line, and the flags of COLMAP and GLOMAP that it takes too."""
