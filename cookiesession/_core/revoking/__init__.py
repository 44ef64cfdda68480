"""Everything about the revocation lists: when they are asked, and what goes on them.

ids         The rules: which ids a request gives up, and whether its change may still be saved.
single_use  The rules for keys that no older cookie may show again.
known_keys  Those of such keys that belong to login packages.
writes      Writing when no response of ours waits for it.
marks       How the entries on one list spell what has become of an id or a token.
backend     What keeps a list's entries, such as a SQLite file. The manual calls it a store.
"""
