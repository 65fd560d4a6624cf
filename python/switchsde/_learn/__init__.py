"""Learning for the coupled method: starts, a search among them, and ascent on growing shares of the data."""
