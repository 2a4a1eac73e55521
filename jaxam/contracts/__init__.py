"""What is traded: payoffs and exercise schedules."""
