"""The other tables: passages, values of mu, and the chunks of a sweep."""
