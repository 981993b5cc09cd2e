"""The discretisation of Boen and in 't Hout."""
