"""Where the breakpoints of each leaf go. Any mesh is sound, since `bands` proves its error."""
