"""Between AnnData and the core.

From the bottom up: the files here (columns, progress, messages), input, result, downstream.
A folder imports only those before it.
"""
