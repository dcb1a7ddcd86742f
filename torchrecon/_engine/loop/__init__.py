"""The loop that serves every method and every rule."""
