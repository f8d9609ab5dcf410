"""What users call to fit, and what they get back."""
