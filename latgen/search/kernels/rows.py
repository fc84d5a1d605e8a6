"""Rows of a byte for each bucket, which hold costs, rounded down, in units of `Model.grain`.

A row is one cache line, and a CPU compares two in a few instructions with no branch. `FAR` stands
for any larger cost too, so a row never makes a path look worse than it is.
"""

from typing import TypeAlias

import warp as wp

from latgen.graph.graph import BUCKETS

FAR = 255

Rows: TypeAlias = wp.array[wp.uint8]

_LOAD = """
#ifdef __CUDA_ARCH__
return 0;
#else
typedef unsigned char Row __attribute__((ext_vector_type(64), aligned(1)));
typedef bool Bits __attribute__((ext_vector_type(64)));
Row sums = __builtin_elementwise_add_sat(((const Row*)first.data)[i], ((const Row*)second.data)[j]);
%s
#endif
"""


@wp.func_native("""
#ifdef __CUDA_ARCH__
return true;
#else
return false;
#endif
""")
def _is_gpu() -> bool: ...


@wp.func_native(_LOAD % "return __builtin_reduce_min(sums);")
def least_sum_at_once(first: Rows, i: int, second: Rows, j: int) -> int: ...


@wp.func_native(
    _LOAD
    % """Bits within = __builtin_convertvector(sums <= (unsigned char)most, Bits);
return __builtin_bit_cast(unsigned long long, within);"""
)
def sums_within_at_once(first: Rows, i: int, second: Rows, j: int, most: int) -> wp.uint64: ...


@wp.func(inline=True)
def _sum(first: Rows, i: int, second: Rows, j: int, bucket: int) -> int:
    return wp.min(int(first[i * BUCKETS + bucket]) + int(second[j * BUCKETS + bucket]), FAR)


@wp.func
def least_sum_in_turn(first: Rows, i: int, second: Rows, j: int) -> int:
    least = int(FAR)
    for bucket in range(BUCKETS):
        least = wp.min(least, _sum(first, i, second, j, bucket))
    return least


@wp.func
def sums_within_in_turn(first: Rows, i: int, second: Rows, j: int, most: int) -> wp.uint64:
    bits = wp.uint64(0)
    for bucket in range(BUCKETS):
        bits = bits | (wp.uint64(_sum(first, i, second, j, bucket) <= most) << wp.uint64(bucket))
    return bits


@wp.func(inline=True)
def least_sum(first: Rows, i: int, second: Rows, j: int) -> int:
    """Over the buckets, of row `i` of the first table and row `j` of the second."""
    if _is_gpu():
        return least_sum_in_turn(first, i, second, j)
    return least_sum_at_once(first, i, second, j)


@wp.func(inline=True)
def sums_within(first: Rows, i: int, second: Rows, j: int, most: int) -> wp.uint64:
    """The buckets whose sum is at most so much, which is from 0 to `FAR`."""
    if _is_gpu():
        return sums_within_in_turn(first, i, second, j, most)
    return sums_within_at_once(first, i, second, j, most)
