"""The computation. It knows arrays, and nothing of AnnData or matplotlib.

From the bottom up: runtime, kernels, data, distances, trees, validation, modules, populations,
stats. A package imports only those before it.
"""
