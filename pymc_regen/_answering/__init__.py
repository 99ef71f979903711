"""The only code that decides how a question is answered."""
