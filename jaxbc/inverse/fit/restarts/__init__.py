"""Where further local fits start, and how they are compared with the best: as a whole, or region by region."""
