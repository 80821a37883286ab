"""How far apart each pair of elements is."""
