"""The view graph, and the parameter blocks that belong to its frames and cameras."""
