"""The default discretisation, built exactly as it was planned."""
