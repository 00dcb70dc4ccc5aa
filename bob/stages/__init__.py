"""Bob's side of the stages that are the same for every kind of input."""
