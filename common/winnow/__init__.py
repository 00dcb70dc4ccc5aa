"""The half of Winnow that both sides share."""
