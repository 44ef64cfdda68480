"""How headers, values and times are written down. Nothing here knows the config."""
