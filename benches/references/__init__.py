"""Simulators and reference answers that share no numerics with switchsde. The tests import them too."""
