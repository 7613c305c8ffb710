"""Forms of the networks that run faster. Each takes the plain form's parameters."""
