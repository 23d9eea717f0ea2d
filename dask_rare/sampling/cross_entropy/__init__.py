"""The multilevel search for a proposal within a family (Rubinstein and Kroese, 2004)."""
