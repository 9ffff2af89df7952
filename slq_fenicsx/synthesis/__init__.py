"""Small controllers that run for ever, and the best places for the devices."""
