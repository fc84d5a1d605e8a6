"""Runs the search as a GPU would, or with buffers that are too small or never fill."""

from unittest import mock

from latgen.search.core.capacities import FIRST_CAPACITIES, Capacity
from latgen.search.core.graph_search import GraphSearch


def gpu_schedule(shuffle=1):
    return mock.patch.object(GraphSearch, "_shuffle", shuffle)


def tiny_buffers():
    return mock.patch.dict(FIRST_CAPACITIES, dict.fromkeys(FIRST_CAPACITIES, Capacity(2, 2)))


def roomy_buffers():
    roomy = {name: Capacity(16 * x.per_frame, x.most) for name, x in FIRST_CAPACITIES.items()}
    return mock.patch.dict(FIRST_CAPACITIES, roomy)
