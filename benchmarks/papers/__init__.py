"""Rerun the papers' experiments and print measured figures beside the published ones."""
