"""What operators ask for: reservations, their changes and their times, and drains."""
