"""Spaces whose points are not the ones that the method works on, as maps from inner points."""
