"""Tables for people, and files."""
