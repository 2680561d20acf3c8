"""Solving a problem and reading the result."""
