"""Seeded contracts, and prices that owe nothing to the solver. The tests and the benchmarks share them."""
