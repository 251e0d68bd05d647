"""Work built on many fits or predictions: sweeps, checks and plans."""
