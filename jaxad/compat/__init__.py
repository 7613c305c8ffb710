"""All that exists only for what earlier releases saved.

Nothing but `saving` imports this package, and only on meeting an earlier format.
"""
