"""European prices by series, with no PDE."""
