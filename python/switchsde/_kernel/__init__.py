"""What lies between a model and the Rust core: standard units, blocks of samples, and calls."""
