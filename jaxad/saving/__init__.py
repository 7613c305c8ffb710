"""What jaxad keeps on disk: detectors, state files and arrays, each written in one step."""
