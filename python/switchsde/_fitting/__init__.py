"""The entry points for learning, and the checks of what they return."""
