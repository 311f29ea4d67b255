"""What a claim means: its formulas in a few primitives, and their values over pieces."""
