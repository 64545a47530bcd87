"""A value learned over beliefs, which can tell what information is worth."""
