"""Wells that paths seldom leave, and the rates at which they hop between them."""
