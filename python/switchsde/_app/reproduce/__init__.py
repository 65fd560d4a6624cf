"""The paper's five experiments, by both methods."""
