"""Which clades of a tree are real: resampled heights, then p-values."""
