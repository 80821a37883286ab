"""Data to try things on. Nothing is downloaded."""

from ._blood import blood
from ._simulated import nested_factor_model, planted_modules

__all__ = ["blood", "nested_factor_model", "planted_modules"]
