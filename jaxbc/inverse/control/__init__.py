"""The boundary control method."""
