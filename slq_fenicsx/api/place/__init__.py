"""`slq.place`: the places of devices that minimise the LQG lower bound."""
