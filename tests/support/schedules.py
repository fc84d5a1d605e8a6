"""Runs the search as a GPU would, or with too little room."""

from unittest import mock

from latgen.search import lane, workshop
from latgen.search.driver import ParallelDriver


def gpu_schedule(width=3, shuffle=0):
    return mock.patch.multiple(
        workshop,
        searches_singly=lambda device: False,
        make_driver=lambda device: ParallelDriver(device, width, shuffle),
    )


def tiny_buffers():
    return mock.patch.dict(lane.FIRST_CAPACITIES, dict.fromkeys(lane.FIRST_CAPACITIES, 2))
