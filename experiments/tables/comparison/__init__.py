"""A comparison of the user's choice, as a table like the papers'."""
