"""A smooth density for a law with a drift, solved from its equation point by point."""
