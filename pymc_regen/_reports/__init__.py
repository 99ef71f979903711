"""Results that are read as pages."""
