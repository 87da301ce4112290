"""The matrix layer: it knows pairs, and nothing of objectives."""
