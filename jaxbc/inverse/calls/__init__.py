"""The door: public functions, which check their arguments, choose a method and pack the problem into slots."""
