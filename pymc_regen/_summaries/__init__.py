"""Tables, errors and diagnoses of one set of draws, and the checks behind their warnings."""
