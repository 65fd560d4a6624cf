"""What is free and what is held, and the free part as one vector."""
