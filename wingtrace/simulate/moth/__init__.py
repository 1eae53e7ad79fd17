"""A hawkmoth that hovers at a flower in a wind tunnel, filmed with known truth."""
