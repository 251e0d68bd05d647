"""Linear algebra and batching. Nothing here knows of graphs."""
