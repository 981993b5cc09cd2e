"""One round of solves: where each runs, and beside which others."""
