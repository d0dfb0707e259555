"""The paper's mathematics, in NumPy: 1-D filters and 2-D packets."""
