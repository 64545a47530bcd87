"""What every part stands on: types, immutable pytrees, and checks of a user's input."""
