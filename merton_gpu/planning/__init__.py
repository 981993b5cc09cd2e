"""Guesses: the frame, grid, steps and jump mesh that should meet a tolerance most cheaply."""
