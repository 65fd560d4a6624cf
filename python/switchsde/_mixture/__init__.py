"""The method as published: a mixture of Gaussian processes, and variational EM."""
