"""What a running service needs of its host: settings, logs and a temporary folder."""
