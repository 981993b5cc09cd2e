"""Books of contracts: reading, pricing and writing them."""
