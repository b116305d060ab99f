"""Rare paths, by a weighted ensemble along a learnt reaction coordinate."""
