"""Everything about the revocation lists: when they are asked, and what goes on them.

ids      The rules: which ids a request gives up, and whether its change may still be saved.
marks    How the entries on one list spell what has become of an id.
backend  What keeps a list's entries, such as a SQLite file. The manual calls it a store.
"""
