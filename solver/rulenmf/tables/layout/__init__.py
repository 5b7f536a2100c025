"""From cells to a table: the header, the ids, the types of columns, and reshaping."""
