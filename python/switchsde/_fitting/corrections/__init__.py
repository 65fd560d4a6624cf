"""What is estimated beside a model and taken out of its recordings, and the one loop that does so."""
