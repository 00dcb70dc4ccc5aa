"""What both sides share of the method ldpc-soft: multi-edge LDPC codes for rates far below 1."""
