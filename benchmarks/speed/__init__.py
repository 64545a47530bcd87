"""Time and memory. Run these with nothing else running."""
