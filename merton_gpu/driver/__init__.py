"""From contracts to answers: which solves to ask for, and what to make of them."""
