"""Stating a problem: cones, objectives and constraints, checked against each other."""
