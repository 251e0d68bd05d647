"""What every layer speaks of: the structure and labels of a network, limits of size, and numbers for people."""
