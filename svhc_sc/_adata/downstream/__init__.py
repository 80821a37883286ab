"""Stored modules put to use: matched to data, scored, and compared with traits."""
