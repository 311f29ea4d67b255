"""A `Problem` as JSON, for certificates and for saved systems and verdicts.

`writing` makes the documents, `restoring` reads them back, and `symbols` does both for the user's
SymPy symbols. The checker's own reader checks them first; docs/certificates.md has the format.
"""
