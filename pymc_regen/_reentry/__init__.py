"""Re-entry densities and how they are fitted to pilot draws."""
