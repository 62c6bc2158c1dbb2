"""Which way: paths that meet demands, and paths for best effort. Nothing here books."""
