"""Networks drawn from a model."""
