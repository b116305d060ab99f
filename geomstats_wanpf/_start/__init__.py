"""The start of a fit: Gaussians in charts that resemble the law."""
