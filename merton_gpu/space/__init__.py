"""From a contract to matrices, on the host. Knows no back end and no scheme."""
