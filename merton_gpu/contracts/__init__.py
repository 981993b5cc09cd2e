"""What is priced: the payoffs, and an option with its model and spot."""
