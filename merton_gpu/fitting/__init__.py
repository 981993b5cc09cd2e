"""Fitting the model to one-asset European quotes."""
