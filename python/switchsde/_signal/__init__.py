"""What is taken out of a signal before the modes see it: drift, hum and spikes."""
