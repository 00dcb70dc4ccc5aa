"""The half of Cascade that both sides share."""
