"""Networks. ``networks.py`` picks the format, and every format ends in a ``Listing`` of ``edges.py``."""
