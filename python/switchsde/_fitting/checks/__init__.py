"""General checks of a fit. Each is a test with a stated rate of false alarms, and gives findings."""
