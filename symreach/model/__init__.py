"""Reads what the user wrote, once, into a `Problem`; and makes programs of that.

Only `reader`, `declarations` and the SymPy objects that users build formulas with see SymPy.
"""
