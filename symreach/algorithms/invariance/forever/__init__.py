"""`verify` with no last step."""
