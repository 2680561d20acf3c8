"""What is learnt from JAX's trace of a function. Importing these modules imports JAX."""
