"""What is priced: payoffs, schedules and claims, and a product with its model and spot."""
