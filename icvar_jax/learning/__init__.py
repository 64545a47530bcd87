"""What the methods share: layers, features of states, and a step of Optax."""
