"""The sampling driver."""
