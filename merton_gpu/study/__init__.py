"""The experiments of Boen and in 't Hout (arXiv:1901.03839, section 5)."""
