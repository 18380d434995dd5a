"""Ways to estimate the product of a field with the true current velocity, without knowing that."""
