"""SymPy formulas and network files to a program."""
