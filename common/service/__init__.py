"""What any of our servers needs: settings, TLS, logs, metrics and background tasks."""
