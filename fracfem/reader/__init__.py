"""Reads a problem file into a `Model`, which holds a `Problem` and its settings.

Start with `model.py`. `problem_file.py` reads what needs no mesh, `geometry.py` builds the mesh,
and `formulation.py` reads the equations on it.
"""
