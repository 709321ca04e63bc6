"""Which images of a result can be relied on."""
