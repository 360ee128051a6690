"""Weak forms, one file for each `method.form`."""
