"""From a file to a `Claim` and a `Proof`, and from a claim to words. Nothing here proves."""
