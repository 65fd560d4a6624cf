"""Removes drift, hum and isolated extreme samples from recordings."""
