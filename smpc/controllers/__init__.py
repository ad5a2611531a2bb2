"""The controllers, and the plans that they make."""
