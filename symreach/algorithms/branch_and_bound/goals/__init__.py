"""What a search is after: a tolerance, or a specification."""
