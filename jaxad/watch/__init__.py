"""The parts of `jaxad watch`: asking Prometheus, scoring its replies, and serving the results."""
