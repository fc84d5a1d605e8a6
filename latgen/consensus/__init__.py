"""Confusion networks, confidences and keyword search."""

from latgen.consensus.calibration import Calibration
from latgen.consensus.network import ConfusionNetwork, SlotWord

__all__ = ["Calibration", "ConfusionNetwork", "SlotWord"]
