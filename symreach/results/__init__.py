"""What a question returns, and how it is filled in from what an algorithm has found."""
