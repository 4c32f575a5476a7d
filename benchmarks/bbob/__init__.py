"""AdaptiveSwarm beside pycma and SciPy. Needs the `peers` extra."""
