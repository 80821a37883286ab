"""Tests of modules that have been found: traits, enrichment and preservation."""
