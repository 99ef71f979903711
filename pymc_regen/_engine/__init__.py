"""The compiled sampler: moves that compose, with no Python between draws, and their tuning."""
