"""Observations as a user names them: their numbers, labels and groups, across likelihood terms."""
