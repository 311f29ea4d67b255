"""What a search can do about its open regions. Each method has its own settings."""
