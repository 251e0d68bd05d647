"""The few pairs whose weights the data contradict."""
