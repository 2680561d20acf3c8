"""Runs plain NumPy functions on symbols, so that the core can record what they compute."""
