"""A reading is one way to put the images together. Duplicate structure allows more than one."""
