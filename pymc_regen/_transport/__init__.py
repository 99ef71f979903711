"""Transport maps and their fit: re-entry densities, and maps from one posterior to another."""
