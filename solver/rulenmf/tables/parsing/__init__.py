"""What the text of a cell or a name means: numbers, missing values, ids and features."""
