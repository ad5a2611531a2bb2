"""What the user states, as checked and immutable data."""
