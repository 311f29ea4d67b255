"""The trusted arithmetic: every rounding margin, and every rule that proves something."""
