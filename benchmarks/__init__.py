"""The commands behind the docs' figures. `python -m benchmarks` lists them."""

import sys
from pathlib import Path

# A borrowed GPU machine may have no way to install the checkout.
sys.path.append(str(Path(__file__).parents[1] / "envs"))
