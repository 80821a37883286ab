"""`tl.module_coexpression`: the tool, what it measures in each group, and its table."""
