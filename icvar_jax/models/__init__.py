"""The model interface, its noise and batched steps, and tabular models."""
