"""`adjust`, and its result: the content of the JSON, storage, and the report."""
