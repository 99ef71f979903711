"""Whatever both samples and weighs."""
