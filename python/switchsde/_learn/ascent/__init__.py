"""From a start to the peak, and the curvature there."""
