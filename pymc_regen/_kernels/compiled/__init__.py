"""The compiled engine: NUTS and re-entries, with no Python between draws."""
