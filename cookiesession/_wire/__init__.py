"""How headers, values, times and secrets are written down. Nothing here knows the config."""
