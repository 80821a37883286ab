"""What follows the clusters: traits, enrichment, preservation, co-expression and markers."""
