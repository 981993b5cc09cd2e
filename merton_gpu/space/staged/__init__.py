"""The discretisation of a claim: a grid that is dense at its levels, and its dates as sparse matrices."""
