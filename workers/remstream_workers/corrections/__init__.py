"""Changes to a stream's past.

Every function takes a stream that the caller has locked, and leaves saving it to the caller. The
log changes in the caller's transaction; a worker then fits the stream again in the background.
"""
