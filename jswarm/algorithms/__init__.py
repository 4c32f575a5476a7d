"""One algorithm a file, each composed from operators."""
