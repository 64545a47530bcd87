"""Ways to make a value: each folder has one kind, and the code that fits it."""
