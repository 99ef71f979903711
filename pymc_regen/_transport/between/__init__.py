"""Maps that carry the draws of one posterior to where another one lies."""
