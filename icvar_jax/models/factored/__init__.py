"""Models whose state is several variables, as POMDPX files give them."""
