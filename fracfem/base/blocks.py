"""Very many small matrices at once, for which LAPACK would spend its time on calls."""

from fracfem.base.parallel import Array


def invert_blocks(blocks: Array) -> Array:
    """Gauss-Jordan elimination with no pivoting, in place, over the first two axes."""
    for k, row in enumerate(blocks):
        pivot, row[k] = row[k].copy(), 1
        row /= pivot
        for other in (*blocks[:k], *blocks[k + 1 :]):
            factor, other[k] = other[k].copy(), 0
            other -= factor * row
    return blocks
