"""The parts of `differentiable`. Importing any of them imports JAX."""
