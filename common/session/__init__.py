"""What Alice's and Bob's sessions share: the attempt, its records and its states. Nothing here does I/O."""
