"""Many questions to one run, which share its compiled density and its fitted frames."""
