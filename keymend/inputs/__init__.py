"""One judgement of what users give as a key, for files, the clients and the library."""
