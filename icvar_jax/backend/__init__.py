"""How it runs fast: array layout, compiler hints, memory, devices and timing."""
