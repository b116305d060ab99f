"""A density from points: mixtures at several resolutions, stacked by cross-validation."""
