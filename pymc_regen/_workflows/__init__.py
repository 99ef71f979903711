"""A module or a package for each public function that answers questions about a run."""
