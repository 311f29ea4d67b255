"""What one step of a system is, behind one protocol."""
