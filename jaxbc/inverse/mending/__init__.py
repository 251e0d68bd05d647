"""The search for the few pairs whose weights the data contradict."""
