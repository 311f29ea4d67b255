"""Sets through steps: Taylor models, merged pieces, and a compiled model's pieces."""
