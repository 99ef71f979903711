"""Changed copies of a model. The original is never touched."""
