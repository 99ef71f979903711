"""Whether a conclusion is robust: a reviewer's questions, tipping points and overturning sets."""
