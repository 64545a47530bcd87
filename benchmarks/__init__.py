"""The commands behind the docs' figures. `python -m benchmarks` lists them."""
