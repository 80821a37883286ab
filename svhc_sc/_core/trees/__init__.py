"""Building a tree, and cutting it into labels."""
