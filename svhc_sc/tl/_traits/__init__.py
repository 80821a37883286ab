"""`tl.module_traits`: the tool, its table, and its warnings."""
