"""What the user touches: systems, models, tubes and verdicts, and the checks of their arguments."""
