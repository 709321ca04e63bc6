"""What needs pycolmap's camera models, objects and stages."""
