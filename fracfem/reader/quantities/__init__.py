"""`output.quantities` and `time.until`: formulas of measures, as functions of (u, t).

Start with `formulas.py`, which reads them. `measures.py` holds the integrals, extrema and point
values that they contain, and `to_ufl.py` translates both.
"""
