"""The solver layer: it knows points and gradients, and nothing of their source."""
