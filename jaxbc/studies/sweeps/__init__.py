"""Many random problems, solved by every method."""
