"""Accurate integrals of data that jump or peak within a cell.

Start with `rough.py`. It takes the factors of x alone out of each integrand (`factoring.py`), finds
the cells in which they are rough (`intervals.py`), and integrates there by `subdivision.py`.
`unresolved.py` tells when that does not apply and the data are missed.
"""
