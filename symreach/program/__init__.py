"""The intermediate form of a model, and the table of its functions."""
