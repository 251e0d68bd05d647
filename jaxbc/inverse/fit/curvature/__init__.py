"""Two ways to hold the Fisher matrix: whole, or as a random sketch."""
