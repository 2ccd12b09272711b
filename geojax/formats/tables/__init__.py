"""Tables in CSV, TSV and xlsx: a generic layer of sheets and cells, and the network's tables on top of it."""
