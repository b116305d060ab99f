"""What a known density allows: weights, log Z and exact draws."""
