"""Proofs that one trajectory breaks a condition: `exact` for a formula, `enclosed` for a flow."""
