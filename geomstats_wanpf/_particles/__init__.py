"""Particle pilots, which start, anchor and check the network."""
