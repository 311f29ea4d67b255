"""Speed, tightness and memory, each target a ratio measured within one run."""
