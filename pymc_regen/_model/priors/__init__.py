"""How much mass a model's priors have as PyMC writes them, where it should be one."""
