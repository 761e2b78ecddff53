"""Noise that is not white. The estimators see only problems that have been made white."""
