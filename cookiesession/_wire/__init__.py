"""Spellings: of cookies, headers, values, times and secrets. Nothing here decides."""
