"""The stored format: group names, versions, reading and writing."""
