"""Problem files: the shipped ones, and their reader."""
