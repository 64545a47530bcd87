"""How good the policies are, judged by episodes."""
