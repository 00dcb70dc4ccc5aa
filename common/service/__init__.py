"""Provides what each of keymend's servers needs: settings, TLS, logs, metrics and background tasks."""
