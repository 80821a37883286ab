"""The layer between AnnData and the core, which knows arrays only.

From the bottom up: the files here (columns, progress, messages), input, result, downstream.
A folder imports only those before it.
"""
