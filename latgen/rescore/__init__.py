"""The second pass."""

from latgen.rescore.options import RescoreOptions
from latgen.rescore.rescorer import Rescorer

__all__ = ["RescoreOptions", "Rescorer"]
