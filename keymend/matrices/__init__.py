"""Users' own parity-check matrices: their file formats, and `keymend.Decoder`."""
