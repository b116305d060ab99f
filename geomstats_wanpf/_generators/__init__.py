"""Networks that push noise forward to points of the manifold."""
