"""The history-term manager. It works on NumPy arrays of owned dofs and knows no UFL."""
